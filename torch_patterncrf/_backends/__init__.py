"""The backends, which take a circuit and a batch and give plain tensors, and the choice between them."""

from .choice import check_name, choose, compile_ahead, fall_back, new_trellis
from .host import placed
from .near import NearMoves
from .protocol import (
    Backend,
    CannotCompileError,
    Counts,
    Evaluation,
    Gradient,
    Sweep,
    restricted_to_spans,
    spelled_out,
    summed_over_rows,
)
from .span_passes import in_batches, in_steps, pass_of_each
from .tensor import Layer, SetTree, hessian_product, log_marginals_product, network, token_hessian_product
from .trellis import NO_FAULT, NOT_A_NUMBER
