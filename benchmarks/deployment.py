"""Decoding in onnxruntime, beside the layer itself and pytorch-crf."""

from __future__ import annotations

from collections.abc import Iterator
from importlib.metadata import version

import torch
from torch import Tensor, nn
from torch.testing import assert_close

from torch_patterncrf import PatternCRF, PatternSet
from torch_patterncrf.onnx import export

from .peers import pytorch_crf
from .timing import in_turns, milliseconds, print_table
from .workloads import BATCH, LABELS, TIME, inputs, layer, with_bins


class _Decoder(nn.Module):
    def __init__(self, crf: PatternCRF) -> None:
        super().__init__()
        self.crf = crf

    def forward(self, potentials: Tensor, mask: Tensor) -> Tensor:
        return self.crf.decode(potentials, mask)


def _rows(name: str, crf: PatternCRF, has_peer: bool) -> Iterator[list[object]]:
    """The times for one row and for a batch. One exported file serves both."""
    import onnxruntime  # Here, so that the other tables run without it.

    labels = crf.patterns.num_labels
    peer = pytorch_crf(crf, *inputs(labels)) if has_peer else None
    example = torch.randn(2, 3, labels), torch.ones(2, 3, dtype=torch.bool)
    program = export(_Decoder(crf).eval(), example, verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    # Its idle threads would otherwise keep a core busy during the others' turns.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString(), options)

    @torch.no_grad()
    def row(batch: int) -> list[object]:
        potentials, mask = torch.randn(batch, TIME, labels), torch.ones(batch, TIME, dtype=torch.bool)
        feed = {"potentials": potentials.numpy(), "mask": mask.numpy()}
        calls = [lambda: session.run(None, feed)[0], lambda: crf.decode(potentials, mask)]
        calls += [lambda: peer.decode(potentials, mask)] if peer else []
        # By score, as rounding may break a near tie either way.
        dist = crf.distribution(potentials.double())
        scores = torch.stack([dist.score(torch.as_tensor(call())) for call in calls])
        assert_close(scores, dist.score(dist.mode).expand_as(scores), rtol=1e-6, atol=0)
        return [name, batch, *map(milliseconds, in_turns(*calls)), *[""] * (not peer)]

    return map(row, (1, BATCH))


def deployment() -> None:
    """Milliseconds per call with a mask, for a linear chain and for one with scores for the lengths of runs."""
    rows = [*_rows("Chain, 17 labels", layer(PatternSet.linear_chain(LABELS)), has_peer=True)]
    rows += _rows("13 labels with bins", layer(with_bins(13)), has_peer=False)
    header = ["Layer", "Rows", f"onnxruntime {version('onnxruntime')}", "The layer", "pytorch-crf"]
    print_table(f"Decoding {TIME} positions, ms", header, rows)
