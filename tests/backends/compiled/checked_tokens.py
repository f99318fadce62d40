"""The checked sweep's cases for a ``TokenCRF``, which alone runs the lattice job, and for the words' gains."""

import contextlib
import copy
import math
import random
from unittest import mock

import torch
from torch.testing import assert_close

from torch_patterncrf import END, START, PatternSet, Regex
from torch_patterncrf._backends.compiled import direct, launch
from torch_patterncrf._backends.compiled.kernels import lattice_job
from torch_patterncrf._backends.compiled.machine import Kernel, checked
from torch_patterncrf._backends.tensor import lattice, word_gains
from torch_patterncrf.ctc import TokenCRF

LIMITS = [
    (direct, "_SHARE_BYTES", 1, 0.5),
    (direct, "_THREAD_WORK", 1, 0.5),
    (launch, "_TAPE_BYTES", 1, 0.15),
    (lattice, "_CHUNK_ELEMENTS", 1, 0.5),
    (torch, "get_num_threads", lambda: 3, 0.5),
]
"""Each limit, with a value that small problems pass, and the share of the cases that use that."""
COUNTS = [0, 1, 2, 6, 7, 8, 9, 15, 16, 17, 40]
"""Of tokens. A vector holds eight places, which are one more than the tokens."""


def random_crf(draw):
    num_labels = draw.choice([1, 2, 3, 4, 4, 13, 30])  # With more than 12, narrow potentials can get a block.
    words = [(START, 0), (0, END), Regex("<0>+ $"), Regex("^ . <0>")][: draw.randint(0, 4)]
    if draw.random() < 0.5:
        words += list(PatternSet.ngrams(num_labels, draw.randint(1, 4 if num_labels < 5 else 2)))[num_labels:]
    else:
        words += sorted({tuple(draw.choices(range(num_labels), k=draw.randint(2, 6))) for _ in range(20)})
    rules = draw.choice([{}, {}, {"forbidden": [(0, 0, 0)]}, {"grammar": "(. .)+"}])
    return TokenCRF(PatternSet(num_labels, words), **rules, learn_weights=draw.random() < 0.8)


def compare(draw):
    """Every member of one layer on both backends. The tensor backend has the same scores in float64."""
    dtype, crf = draw.choice([torch.float32, torch.float64]), random_crf(draw)
    rows, count = draw.choice([0, 1, 2, 3, 3, 7, 9, 17]), draw.choice(COUNTS)
    time = max(0, count + draw.choice([-1, 0, 1, 5, 20]))
    columns = draw.choice([crf.num_columns, crf.patterns.num_labels + 1])
    scores = draw.choice([1, 1, 4]) * torch.randn(rows, time, columns, dtype=dtype)
    scores[torch.rand(scores.shape) < draw.choice([0, 0, 0.02])] = -math.inf
    mask = torch.rand(rows, time) < 0.9 if draw.random() < 0.6 else None
    if mask is not None:
        scores[~mask] = math.nan
    tokens = torch.randint(crf.patterns.num_labels, (rows, count))
    tokens[torch.rand(rows, count) < draw.choice([0, 0.3])] = -100
    ours, theirs = copy.deepcopy(crf).to(dtype), crf.double()
    ours.backend, theirs.backend = "numba", "torch"
    for own, other in zip(ours.parameters(), theirs.parameters(), strict=True):
        other.data.copy_(own.data.normal_())

    def answers(crf, potentials):
        losses = crf(potentials.requires_grad_(), tokens, mask, reduction="none")
        gradients = torch.autograd.grad(losses, [potentials, *crf.parameters()], torch.ones_like(losses))
        with torch.no_grad():
            return [losses, crf(potentials, tokens, mask, reduction="none"), *gradients]

    tolerance = 1e-4 if dtype == torch.float32 else 1e-7
    for found, expected in zip(answers(ours, scores.clone()), answers(theirs, scores.double().clone()), strict=True):
        largest = max([1.0, *expected[expected.isfinite()].abs().tolist()])
        assert_close(found.double(), expected, rtol=0, atol=tolerance * largest)

    # Rounding may choose another of two nearly equal paths, so their scores are compared.
    def score(call, row):
        allowed = torch.full((time, crf.patterns.num_labels + 1), -math.inf, dtype=torch.float64)
        allowed[:, -1] = 0
        allowed[call.frames, call.tokens], allowed[call.frames, -1] = 0, -math.inf
        potentials = scores[row].double().clone()
        potentials[:, [*range(crf.patterns.num_labels), -1 if columns < crf.num_columns else len(crf.patterns)]] += (
            allowed
        )
        return theirs.log_partition(potentials[None], None if mask is None else mask[row, None]).item()

    for ask in lambda crf, x: crf.align(x, tokens, mask), lambda crf, x: crf.decode(x, mask):
        for row, (found, expected) in enumerate(zip(ask(ours, scores), ask(theirs, scores.double()), strict=True)):
            assert (found is None) == (expected is None)
            if found is not None and (found.tokens, found.frames) != (expected.tokens, expected.frames):
                assert math.isclose(score(found, row), score(expected, row), rel_tol=tolerance, abs_tol=tolerance)

    marginals = torch.rand(rows, time, crf.num_columns, dtype=dtype)
    model = crf._crf_model
    assert_close(direct.word_gains(model, marginals), word_gains(model, marginals), rtol=0, atol=tolerance)


def run_token_case(number, taken):
    """Run one case. ``taken`` counts the lattice jobs by dtype, width, kind, and whether they had checkpoints."""
    draw, call = random.Random(number), Kernel.__call__
    torch.manual_seed(number)

    def counted_call(kernel, job, num_threads=1):
        call(kernel, job, num_threads)
        if kernel is lattice_job.lattice_kernel and job.num_tokens > 1 and job.bound["total"].isfinite().any():
            kind = "best" if job.best else "gradient" if job.has_gradient else "sum"
            taken[job.route.double_inputs, bool(job.wide), kind, job.work[0].segment < job.time] += 1

    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(Kernel, "__call__", counted_call))
        for module, limit, lowered, share in LIMITS:
            if draw.random() < share:
                stack.enter_context(mock.patch.object(module, limit, lowered))
        stack.enter_context(checked())
        try:
            compare(draw)
        except Exception as error:
            raise AssertionError(
                f"token case {number} of tests/backends/compiled/checked_sweep.py has failed"
            ) from error
