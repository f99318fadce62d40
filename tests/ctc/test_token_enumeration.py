"""Every member of ``TokenCRF`` against the enumeration of all that its frames can do."""

import itertools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from cases import DTYPES, LOG_Z_TOLERANCE, MARGINAL_TOLERANCE, assert_log_close, longer_patterns, words
from hypothesis import assume, given
from hypothesis import strategies as st
from rule_cases import expressions, nonempty_expressions
from token_oracle import WAIT, Frames, contexts_of

from torch_patterncrf import END, START, PatternSet, Regex
from torch_patterncrf.ctc import TokenCRF

everywhere = pytest.mark.parametrize(("backend", "dtype"), list(itertools.product(["numba", "torch"], DTYPES)), ids=str)


@dataclass
class Problem:
    crf: TokenCRF
    potentials: torch.Tensor
    mask: torch.Tensor | None
    rows: list
    targets: list
    tokens: torch.Tensor
    """The targets, with padding anywhere among them."""
    scale: float

    def on(self, device):
        """The layer, and the potentials, the tokens and the mask."""
        mask = None if self.mask is None else self.mask.to(device)
        return self.crf.to(device), self.potentials.to(device).requires_grad_(), self.tokens.to(device), mask

    @property
    def tolerance(self):
        """Of a logarithm. A float32 result cannot be better than the last digit of the scores."""
        return LOG_Z_TOLERANCE[self.potentials.dtype] * self.scale

    def assert_sums_close(self, actual, expected):
        np.testing.assert_allclose(actual.detach().cpu(), expected, rtol=0, atol=MARGINAL_TOLERANCE[actual.dtype])


def named(pattern):
    return tuple(symbol if symbol in (START, END) else "abc"[symbol] for symbol in pattern)


@st.composite
def problems(draw, backend, dtype, scales=(1.0, 1.0, 30.0), infinite=True):
    num_labels, sometimes = draw(st.sampled_from([2, 3, 1])), st.integers(0, 3).map(lambda number: number == 3)
    labels = "abc"[:num_labels]
    longer = draw(longer_patterns(num_labels))
    if draw(sometimes):
        dense = draw(st.sampled_from([PatternSet.ngrams(num_labels, 3), PatternSet.linear_chain(num_labels)]))
        longer = list(dense)[num_labels:]
    scored, banned = (
        draw(
            st.lists(
                nonempty_expressions(num_labels, 3), max_size=most * draw(sometimes), unique_by=lambda pair: pair[0]
            )
        )
        for most in (2, 1)
    )
    forbidden = draw(st.lists(words(num_labels), max_size=2 * draw(sometimes)))
    grammar, their_grammar = draw(expressions(num_labels, 4)) if draw(sometimes) else (None, None)
    try:
        crf = TokenCRF(
            PatternSet(labels, [*map(named, longer), *(Regex(ours) for ours, _ in scored)]),
            forbidden=[*map(named, forbidden), *(Regex(ours) for ours, _ in banned)],
            grammar=grammar,
            learn_weights=draw(st.booleans()),
            backend=backend,
            dtype=dtype,
        )
    except ValueError as error:
        if not any(cause in str(error) for cause in ("can never match", "no row of one label", "twice")):
            raise
        assume(False)
    patterns = [(label,) for label in range(num_labels)] + longer + [theirs for _, theirs in scored]
    assert crf.contexts == tuple(map(named, contexts_of(patterns)))
    assert crf.num_columns == len(patterns) + len(crf.contexts)

    batch, time = draw(st.sampled_from([2, 1, 3])), draw(st.sampled_from([4, 5 if num_labels < 3 else 4, 3, 2, 1, 0]))
    scale, random = draw(st.sampled_from(scales)), np.random.default_rng(draw(st.integers(0, 2**32)))

    def scores(*shape):
        values = random.uniform(-scale, scale, shape)
        values[random.random(shape) < draw(st.sampled_from([0, 0, 0.05, 0.3] if infinite else [0]))] = -math.inf
        return torch.tensor(values, dtype=dtype)

    potentials = scores(batch, time, draw(st.sampled_from([crf.num_columns, num_labels + 1])))
    mask = torch.tensor(random.random((batch, time)) < 0.75) if draw(st.booleans()) else None
    if mask is not None:
        potentials[~mask] = math.nan
    weight = None if crf.weight is None else crf.weight.data.copy_(scores(crf.num_columns)).tolist()
    rules = [*forbidden, *(theirs for _, theirs in banned)], their_grammar
    masks = [None] * batch if mask is None else mask.tolist()
    rows = [
        Frames(num_labels, patterns, row.double(), weight, kept, *rules)
        for row, kept in zip(potentials, masks, strict=True)
    ]

    # Most targets are possible. The others may break a rule or be too long.
    targets = []
    for row in rows:
        possible = list(row.paths_of) if random.random() < 0.8 else []
        anything = tuple(random.integers(num_labels, size=random.integers(time + 2)).tolist())
        targets.append(possible[random.integers(len(possible))] if possible else anything)
    tokens = torch.full((batch, max(map(len, targets)) + draw(st.sampled_from([0, 2]))), -100)
    for row, target in zip(tokens, targets, strict=True):
        row[np.sort(random.permutation(len(row))[: len(target)])] = torch.tensor(target, dtype=torch.int64)
    return Problem(crf, potentials, mask, rows, targets, tokens, scale)


@everywhere
@given(data=st.data())
def test_log_partition_and_marginals(backend, dtype, device, data):
    problem = data.draw(problems(backend, dtype))
    crf, potentials, _, mask = problem.on(device)
    results = crf.log_partition(potentials, mask).detach(), crf.marginals(potentials, mask)
    for row, log_z, marginals in zip(problem.rows, *results, strict=True):
        assert_log_close(log_z, row.log_z, problem.tolerance)
        problem.assert_sums_close(marginals, row.marginals()[:, row.given])


@everywhere
@given(data=st.data())
def test_log_prob_and_its_gradient(backend, dtype, device, data):
    problem = data.draw(problems(backend, dtype))
    crf, potentials, tokens, mask = problem.on(device)
    log_probs, factors = crf.log_prob(potentials, tokens, mask), torch.linspace(0.5, 1, len(potentials), dtype=dtype)
    create_graph = data.draw(st.booleans())
    by_frame, *by_weight = torch.autograd.grad(
        log_probs, [potentials, *crf.parameters()], factors.to(device), create_graph=create_graph
    )
    counts = np.zeros(crf.num_columns)
    for row, target, found, own, factor in zip(
        problem.rows, problem.targets, log_probs.detach(), by_frame, factors.tolist(), strict=True
    ):
        assert_log_close(found, row.log_prob(target), problem.tolerance)
        expected = factor * (row.marginals(target) - row.marginals()) * (row.log_prob(target) > -math.inf)
        problem.assert_sums_close(own, expected[:, row.given])
        counts += expected.sum(0)
    for gradient in by_weight:
        problem.assert_sums_close(gradient, counts)
    with torch.no_grad():
        torch.testing.assert_close(crf.log_prob(potentials, tokens, mask), log_probs, rtol=0, atol=problem.tolerance)


@everywhere
@given(data=st.data())
def test_the_probabilities_of_all_targets_sum_to_one(backend, dtype, data):
    problem = data.draw(problems(backend, dtype))
    crf, potentials, _, mask = problem.on("cpu")
    time, labels = potentials.shape[1], range(crf.patterns.num_labels)
    targets = [
        target + (-100,) * (time - size)
        for size in range(time + 1)
        for target in itertools.product(labels, repeat=size)
    ]
    tokens, mask = torch.tensor(targets, dtype=torch.int64), None if mask is None else mask[:1].expand(len(targets), -1)
    total = crf.log_prob(potentials[:1].expand(len(targets), -1, -1), tokens, mask).double().exp().sum().item()
    assert total == pytest.approx(float(problem.rows[0].log_z > -math.inf), abs=MARGINAL_TOLERANCE[dtype])


@everywhere
@pytest.mark.parametrize("method", ["viterbi", "posterior", "pattern_posterior"])
@given(data=st.data())
def test_decode(backend, dtype, method, device, data):
    problem = data.draw(problems(backend, dtype))
    crf, potentials, _, mask = problem.on(device)
    for row, call in zip(problem.rows, crf.decode(potentials, mask, method=method), strict=True):
        if not row.scores:
            assert call is None
            continue
        parts_of = row.longest_words if method == "pattern_posterior" else lambda path: list(enumerate(path))
        worths = row.scores if method == "viterbi" else row.expected_hits(parts_of)
        path = row.path(call.tokens, call.frames)
        assert_log_close(worths[path], max(worths.values()), problem.tolerance)
        problem.assert_sums_close(torch.tensor(call.confidences, dtype=dtype), row.confidences(path))


@everywhere
@given(data=st.data())
def test_align(backend, dtype, device, data):
    problem = data.draw(problems(backend, dtype))
    crf, potentials, tokens, mask = problem.on(device)
    for row, target, call in zip(problem.rows, problem.targets, crf.align(potentials, tokens, mask), strict=True):
        if not row.paths_of.get(target):
            assert call is None
            continue
        assert call.tokens == list(target)
        path = row.path(call.tokens, call.frames)
        assert_log_close(row.scores[path], max(map(row.scores.get, row.paths_of[target])), problem.tolerance)
        problem.assert_sums_close(torch.tensor(call.confidences, dtype=dtype), row.confidences(path))


@everywhere
@given(data=st.data())
def test_samples_have_the_probabilities_of_their_paths(backend, dtype, device, data):
    problem = data.draw(problems(backend, dtype, scales=(1.0,)))
    crf, potentials, _, mask = problem.on(device)
    if not all(row.scores for row in problem.rows):
        with pytest.raises(ValueError, match=r"cannot sample row \d: it has no feasible labelling"):
            crf.sample(potentials, mask)
        return
    samples = crf.sample(potentials, mask, num_samples=1000, generator=torch.Generator().manual_seed(0)).cpu()
    assert mask is None or (samples[:, ~mask.cpu()] == WAIT).all()
    for row, own in zip(problem.rows, samples.unbind(1), strict=True):
        seen = Counter(map(tuple, own[:, row.positions].tolist()))
        assert seen.keys() <= row.scores.keys()
        for path, score in row.scores.items():
            mean = len(own) * math.exp(score - row.log_z)
            assert abs(seen[path] - mean) <= 5 * math.sqrt(mean) + 3


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("wide", [False, True])
def test_gradcheck(backend, wide):
    patterns = PatternSet("ab", ["ab", "aab", "bb", (START, "a"), ("a", "b", END), Regex("b a+ $")])
    crf = TokenCRF(patterns, forbidden=["bbb"], backend=backend, dtype=torch.float64)
    potentials = torch.randn(3, 5, crf.num_columns if wide else 3, dtype=torch.float64, requires_grad=True)
    weight = torch.randn(crf.num_columns, dtype=torch.float64, requires_grad=True)
    tokens = torch.tensor([[0, 0, 1], [1, -100, 0], [-100, -100, -100]])
    mask = torch.tensor([[1, 1, 1, 1, 1], [1, 0, 1, 1, 0], [0, 1, 1, 0, 0]]).bool()

    class Members(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.crf = crf

        def forward(self, potentials):
            losses = crf(potentials, tokens, mask, reduction="none")
            return losses, crf.log_partition(potentials, mask), crf.marginals(potentials, mask)

    def members(potentials, weight):
        return torch.func.functional_call(Members(), {"crf.weight": weight}, potentials)

    assert torch.autograd.gradcheck(members, (potentials, weight), fast_mode=wide)
    assert torch.autograd.gradgradcheck(members, (potentials, weight), fast_mode=True)
