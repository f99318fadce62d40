"""The command that compiles the kernels ahead of time."""

import sys

import pytest
import torch

from torch_patterncrf import PatternCRF, PatternSet, precompile
from torch_patterncrf._backends.compiled import precompiled
from torch_patterncrf._backends.compiled.machine import Kernel
from torch_patterncrf.ctc import TokenCRF

QUERIES = {
    "loss": lambda crf, x: (crf(x, torch.ones(x.shape[:2], dtype=torch.int64)).backward(), crf.marginals(x)),
    "decode": lambda crf, x: crf.decode(x),
    "sample": lambda crf, x: crf.sample(x),
    "topk": lambda crf, x: crf.distribution(x).topk(2),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("query", QUERIES)
def test_it_compiles_every_kernel_that_a_query_then_runs(query, dtype, monkeypatch):
    used, machine_code = set(), Kernel.machine_code
    monkeypatch.setattr(Kernel, "machine_code", lambda *given: used.add(given) or machine_code(*given))
    crf = PatternCRF(PatternSet.linear_chain(2), forbidden=[(0, 0)], backend="numba", dtype=dtype)
    for rows, columns in (1, 2), (17, 2), (3, len(crf.patterns)):
        potentials = torch.randn(rows, 4, columns, dtype=dtype)
        potentials[0, :2, 0] = 2000  # This row goes through all the tiers.
        QUERIES[query](crf, potentials)
    assert len(used) >= 4 and used <= set(precompiled.needed_kernels([query], dtype == torch.float64))


def test_loss_and_decode_serve_a_token_crf(monkeypatch):
    used, machine_code = set(), Kernel.machine_code
    monkeypatch.setattr(Kernel, "machine_code", lambda *given: used.add(given) or machine_code(*given))
    crf, tokens = TokenCRF(PatternSet.ngrams(2, 2), backend="numba"), torch.tensor([[0, 1]])
    potentials = torch.randn(1, 4, crf.num_columns)
    crf(potentials, tokens).backward()
    assert crf.decode(potentials, method="pattern_posterior") and crf.align(potentials, tokens)
    assert len(used) >= 5 and used <= set(precompiled.needed_kernels(["loss", "decode"], False))


def test_it_reports_its_progress_and_fails_if_nothing_can_be_kept(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["precompile", "--queries", "decode"])
    precompile._main()
    total = len(precompiled.needed_kernels(["decode"], False))
    assert capsys.readouterr().out.splitlines()[-1] == f"{total} of {total} kernels are ready"
    monkeypatch.setattr("torch_patterncrf._backends.compiled.machine.disk.read", lambda key: None)
    with pytest.raises(SystemExit, match="1"):
        precompile._main()
    assert "set NUMBA_CACHE_DIR" in capsys.readouterr().err
