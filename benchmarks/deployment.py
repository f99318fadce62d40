"""Decoding in onnxruntime, beside the layer itself and pytorch-crf."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf.onnx import export

from .peers import pytorch_crf
from .timing import in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, TIME, inputs, layer


class _Decoder(nn.Module):
    def __init__(self, crf: PatternCRF) -> None:
        super().__init__()
        self.crf = crf

    def forward(self, potentials: Tensor, mask: Tensor) -> Tensor:
        return self.crf.decode(potentials, mask)


def deployment() -> None:
    """Milliseconds per call, for a linear chain with a mask. One exported file serves every batch size."""
    # Here, so that the other tables run without it.
    import onnxruntime

    crf = layer(PatternSet.linear_chain(LABELS))
    peer = pytorch_crf(crf, *inputs(LABELS))
    example = torch.randn(2, 3, LABELS), torch.ones(2, 3, dtype=torch.bool)
    program = export(_Decoder(crf).eval(), example, verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Its idle threads would otherwise keep a core busy during the others' turns.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)

    @torch.no_grad()
    def row(batch: int) -> list[object]:
        potentials, mask = torch.randn(batch, TIME, LABELS), torch.ones(batch, TIME, dtype=torch.bool)
        feed = {"potentials": potentials.numpy(), "mask": mask.numpy()}
        calls = (
            lambda: session.run(None, feed)[0],
            lambda: crf.decode(potentials, mask),
            lambda: peer.decode(potentials, mask),
        )
        # By score, as rounding may break a near tie either way.
        dist = crf.distribution(potentials.double())
        scores = torch.stack([dist.score(torch.as_tensor(call())) for call in calls])
        assert_close(scores, dist.score(dist.mode).expand_as(scores), rtol=1e-6, atol=0)
        return [batch, *map(milliseconds, in_turns(*calls))]

    title = f"Decoding {TIME} positions with {LABELS} labels, ms"
    print_table(
        title, ["Rows", f"onnxruntime {onnxruntime.__version__}", "The layer", "pytorch-crf"], map(row, (1, BATCH))
    )
