"""What every stage needs from torch and from the process. Nothing in this folder knows about CRFs."""

from .derived import HasTables, on_device
from .logspace import at_least_zero, common_offset, finite_or_zero, is_moderate, log_index_add, log_sum, safe_log
from .messages import warn_user
from .modes import has_float64, has_values, is_exporting, is_in_onnx_export, matmul_drops_digits, recorded, recording
from .private import may_be_transformed, may_keep_graph, recurrent_layers_at_any_length, without_torch_function
from .recomputations import listeners, report
from .threads import Native, run_together
from .tracers import (
    never_compiled,
    refuse_lists,
    refuse_plain_onnx_export,
    refuse_proxy,
    translating_to_onnx,
    unserved,
)
