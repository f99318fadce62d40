"""Every query under expressions and grammars, against enumeration with Python's re."""

import functools
import math
import re
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from cases import assert_frequencies, assert_log_close, longer_patterns, words
from hypothesis import assume, given, reject
from hypothesis import strategies as st
from oracle import Row
from rule_cases import acceptors, accepts, ends_at, expressions, nonempty_expressions
from torch.distributions import kl_divergence

from torch_patterncrf import Acceptor, PatternCRF, PatternSet, Regex

pytestmark = pytest.mark.parametrize("backend", ["numba", "torch"])


@dataclass
class Model:
    crf: PatternCRF
    potentials: torch.Tensor
    mask: torch.Tensor
    rows: list

    def distribution(self):
        return self.crf.distribution(self.potentials, self.mask)


def spelled(labels):
    return "".join("abc"[label] for label in labels)


def matcher(theirs):
    return lambda labels: [step for step in range(len(labels)) if ends_at(theirs, spelled(labels), step)]


def refuser(holds):
    return lambda labels: [0] * (len(labels) > 0 and not holds(spelled(labels)))


@functools.cache
def rule_lists(count):
    """Strategies for the scored, forbidden and grammar expressions. To build them costs more than to draw from them."""
    nonempty = nonempty_expressions(count, 4)
    scored = st.lists(nonempty, max_size=3, unique_by=lambda pair: pair[0])
    return scored, st.lists(nonempty, max_size=1), st.lists(expressions(count), max_size=1)


@st.composite
def models(draw, backend, num_labels=None, mask=None):
    count = num_labels or draw(st.integers(2, 3))
    names = "abc"[:count]

    def named(word):
        return tuple(names[symbol] if isinstance(symbol, int) else symbol for symbol in word)

    longer, banned = draw(longer_patterns(count)), draw(st.lists(words(count), max_size=1))
    scored, forbidden, repeated = map(draw, rule_lists(count))
    grammars = [(f"({ours})+", f"(?:{theirs})+") for ours, theirs in repeated]
    machines = draw(st.lists(acceptors(count), max_size=draw(st.sampled_from([0, 0, 1]))))
    try:
        crf = PatternCRF(
            PatternSet(names, [*(Regex(ours) for ours, _ in scored), *map(named, longer)]),
            forbidden=[*map(named, banned), *(Regex(ours) for ours, _ in forbidden)],
            grammar=[*(ours for ours, _ in grammars), *(Acceptor(*machine) for machine in machines)],
            backend=backend,
            dtype=torch.float64,
        )
    except ValueError as error:
        assert re.search("can never match|no row", str(error))
        reject()

    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    crf.weight.data = torch.tensor(random.normal(size=len(crf.patterns)))
    mask = torch.tensor(random.random((3, 5)) < 0.8) if mask is None else mask
    potentials = torch.tensor(3 * random.normal(size=(3, 5, draw(st.sampled_from([len(crf.patterns), count])))))
    potentials[torch.tensor(random.random(potentials.shape) < draw(st.sampled_from([0, 0, 0.1])))] = -math.inf

    patterns = [*((label,) for label in range(count)), *(matcher(theirs) for _, theirs in scored), *longer]
    banned += [matcher(theirs) for _, theirs in forbidden]
    banned += [refuser(re.compile(theirs).fullmatch) for _, theirs in grammars]
    banned += [refuser(lambda row, machine=machine: accepts(machine, row)) for machine in machines]
    rows = [
        Row(count, patterns, row, crf.weight.tolist(), kept, banned) for row, kept in zip(potentials, mask, strict=True)
    ]
    return Model(crf, potentials, mask, rows)


@given(data=st.data())
def test_sums_and_rankings(backend, data):
    model = data.draw(models(backend))
    with torch.no_grad():
        dist = model.distribution()
        log_z, marginals, entropy, (tags, log_probs) = (
            dist.log_partition(),
            dist.pattern_marginals(),
            dist.entropy(),
            dist.topk(4),
        )
        spans = dist.span_log_prob(tags[1].clamp(min=0), [(row, 1, 4) for row in range(3)])
    for index, row in enumerate(model.rows):
        assert_log_close(log_z[index], row.log_z, 1e-9)
        assert_log_close(entropy[index], row.entropy(), 1e-7)
        np.testing.assert_allclose(marginals[index], row.marginals(), rtol=0, atol=1e-7)
        assert not marginals[index][~row.support()].any()
        for rank, expected in enumerate(sorted(row.log_probs.values(), reverse=True)[:4]):
            assert_log_close(log_probs[rank, index], expected, 1e-9)
            assert_log_close(row.log_probs[row.labels_of(tags[rank, index])], expected, 1e-9)
        fixed = {step: max(int(tags[1, index, t]), 0) for step, t in enumerate(row.positions) if 1 <= t < 4}
        expected = row.log_prob_where(lambda labels, fixed=fixed: all(labels[step] == fixed[step] for step in fixed))
        assert_log_close(spans[index], expected, 1e-9)


@given(data=st.data())
def test_decoding_and_sampling(backend, data):
    model = data.draw(models(backend))
    crf, inputs = model.crf, (model.potentials, model.mask)
    if infeasible := [index for index, row in enumerate(model.rows) if not row.feasible]:
        for method in "viterbi", "posterior":
            with pytest.raises(ValueError, match=f"row {infeasible[0]}: it has no feasible labelling"):
                crf.decode(*inputs, method=method)
        return
    best, safest, samples = (
        crf.decode(*inputs),
        crf.decode(*inputs, method="posterior"),
        crf.sample(*inputs, num_samples=1000),
    )
    for index, row in enumerate(model.rows):
        assert_log_close(row.scores[row.labels_of(best[index])], row.best, 1e-9)
        marginals = row.marginals()
        gains = {labels: marginals[row.positions, list(labels)].sum() for labels in row.log_probs}
        assert gains[row.labels_of(safest[index])] == pytest.approx(max(gains.values()), abs=1e-7)
        assert_frequencies(row, samples[:, index])


@given(data=st.data())
def test_loss_and_refusal_of_any_tags(backend, data):
    model = data.draw(models(backend))
    row, mask, potentials = model.rows[0], model.mask[:1], model.potentials[:1].requires_grad_()
    assume(row.feasible)
    for labels in data.draw(st.sampled_from(list(row.log_probs))), data.draw(st.sampled_from(list(row.scores))):
        tags = torch.zeros(1, 5, dtype=torch.int64)
        tags[0, row.positions] = torch.tensor(labels, dtype=torch.int64)
        assert_log_close(model.crf.distribution(potentials, mask).score(tags).item(), row.scores[labels], 1e-9)
        if labels in row.refused:
            with pytest.raises(ValueError, match=r"tags of row 0 (hold the forbidden|break the).* position \d"):
                model.crf(potentials, tags, mask)
        elif labels in row.log_probs:
            loss, expected = model.crf(potentials, tags, mask), row.marginals() - row.indicator(labels)
            assert_log_close(loss.item(), -row.log_probs[labels], 1e-9)
            by_position, by_weight = torch.autograd.grad(loss, (potentials, model.crf.weight))
            np.testing.assert_allclose(by_position[0], expected[:, : potentials.shape[2]], atol=1e-7)
            np.testing.assert_allclose(by_weight, expected.sum(0), atol=1e-7)
            one_hot = torch.nn.functional.one_hot(tags, row.num_labels).bool()
            assert_log_close(model.crf(potentials, one_hot, mask).item(), loss.item(), 1e-9)


@given(data=st.data())
def test_kl_divergence_between_layers_with_other_rules(backend, data):
    first = data.draw(models(backend))
    second = data.draw(models(backend, first.crf.patterns.num_labels, first.mask))
    divergences = kl_divergence(first.distribution(), second.distribution()).detach()
    for divergence, own, other in zip(divergences, first.rows, second.rows, strict=True):
        assert_log_close(divergence, own.kl(other), 1e-7)
