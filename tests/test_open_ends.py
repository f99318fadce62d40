"""Layers whose rows are windows of something longer, against enumeration."""

import copy
import io
import math
import pickle
import random

import pytest
import torch
from small_rules import LABELS, RULES, SCORED, allowed_rows, layer, log_sum, matches, numbered, score, spelled
from torch.distributions import kl_divergence

from torch_patterncrf import PatternCRF, PatternSet, Regex, constraints, diagnostics

INSIDE = {"has_start": False, "has_end": False}


def log_probs(scored, rules, crf, potentials):
    rows = allowed_rows(rules, len(potentials), True, True)
    scores = [score(scored, row, potentials.tolist(), crf.weight.tolist(), **INSIDE) for row in rows]
    total = log_sum(scores)
    return total, {row: value - total for row, value in zip(rows, scores, strict=True)}


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("scored", SCORED)
def test_every_query_is_that_of_the_windows(scored, rules, backend):
    crf, lengths = layer(scored, rules, open_ends=True, backend=backend), [5, 1, 2, 4]
    mask = torch.arange(5) < torch.tensor(lengths)[:, None]
    for columns in (3, len(crf.patterns)):
        potentials = torch.randn(4, 5, columns, dtype=torch.float64)
        found = crf.distribution(potentials, mask)
        (ranked, _), samples, marginals = found.topk(2), found.sample((5,)), found.pattern_marginals()
        losses = crf(potentials, found.mode, mask, reduction="none")
        for index, length in enumerate(lengths):
            log_z, chances = log_probs(scored, rules, crf, potentials[index, :length])
            expected = torch.zeros_like(marginals[index])
            for row, chance in chances.items():
                for cell in matches(scored, row, **INSIDE):
                    expected[cell] += math.exp(chance)
            best = sorted(chances, key=chances.get, reverse=True)[:2]
            torch.testing.assert_close(marginals[index], expected)
            assert found.log_partition()[index].item() == pytest.approx(log_z)
            assert found.entropy()[index].item() == pytest.approx(-sum(c * math.exp(c) for c in chances.values()))
            assert [spelled(row[index, :length]) for row in ranked] == best
            assert losses[index].item() == pytest.approx(-chances[best[0]])
            assert {spelled(row[index, :length]) for row in samples} <= chances.keys()
            for method in ("posterior", "pattern_posterior"):
                assert spelled(crf.decode(potentials, mask, method=method)[index, :length]) in chances


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("scored", SCORED)
def test_a_pattern_that_needs_an_anchor_is_not_read(scored, backend):
    crf, potentials = layer(scored, "words", open_ends=True, backend=backend), torch.randn(2, 6, len(SCORED[scored]))
    read = {column for row in allowed_rows("none", 5) for _, column in matches(scored, row, **INSIDE)}
    unread, expected = sorted(set(range(len(crf.patterns))) - read), crf.log_partition(potentials)
    potentials[..., unread] = crf.weight.data[unread] = torch.nan
    assert unread and torch.equal(crf.log_partition(potentials), expected)


def test_every_crop_of_a_long_allowed_labelling_has_a_finite_loss():
    bins = PatternSet("SioHB", constraints.run_length_bins("SioHB", "H", [5, 20, 30]))
    rules = {
        "grammar": "(S{5,})? (([io]+ H{5,})* | ([io]+ B{5,})*) [io]*",
        "forbidden": [
            Regex("i[HB]+i | o[HB]+o | io | oi"),
            *constraints.run_length("SioHB", "i", at_least=25, at_most=60),
        ],
    }
    closed, windows = PatternCRF(bins, **rules), PatternCRF(bins, **rules, open_ends=True)
    (rows,), chance = closed.sample(torch.randn(6, 300, 5)), random.Random(0)
    crops = torch.full((300, 100), -100)
    for crop in crops:
        start, length = chance.randrange(200), chance.randint(1, 100)
        crop[:length] = rows[chance.randrange(6), start : start + length]
    assert windows(torch.zeros(300, 100, 5), crops, reduction="none").isfinite().all()
    assert sum(diagnostics.find_fault(closed, crop) is not None for crop in crops) > 30


@pytest.mark.parametrize("as_sets", [False, True])
@pytest.mark.parametrize("rules", [name for name in RULES if name != "none"])
def test_a_closed_layer_says_when_an_open_one_would_take_the_tags(rules, as_sets):
    closed, windows = layer("words", rules), layer("words", rules, open_ends=True)
    for row in allowed_rows("none", 3):
        tags = torch.eye(3).bool()[numbered(row)] if as_sets else numbered(row)
        is_window = row in allowed_rows(rules, 3, True, True)
        for crf, is_allowed in (closed, row in allowed_rows(rules, 3)), (windows, is_window):
            if not is_allowed:
                with pytest.raises(ValueError, match="row 0") as error:
                    crf(torch.zeros(1, 3, 3), tags[None])
                assert ("open_ends=True" in str(error.value)) == is_window
        assert (diagnostics.find_fault(windows, row) is None) == is_window


def test_an_open_layer_does_not_blame_an_anchor():
    crf = layer("chain", "runs", open_ends=True)
    assert diagnostics.find_fault(crf, "abab")[0::2] == (
        3,
        "the labels hold a forbidden run of a shorter than 3, at position 2",
    )
    assert (
        "'c b'"
        in diagnostics.find_fault(
            layer("chain", "words", open_ends=True).with_patterns(SCORED["chain"], forbidden=["cb"]), "cb"
        ).message
    )


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("words", "runs"), ("chain", "runs")),
        (("chain", "run words"), ("expressions", "none")),
        (("chain", "none"), ("words", "words")),
        (("words", "grammar"), ("words", "words")),
        (("words", "grammar"), ("chain", "anchors")),
        (("expressions", "acceptor"), ("expressions", "acceptor")),
    ],
)
def test_divergences(first, second):
    layers, potentials = [layer(*names, open_ends=True) for names in (first, second)], torch.randn(2, 4, 3).double()
    own, other = (
        log_probs(*names, *given)[1] for names, *given in zip((first, second), layers, potentials, strict=True)
    )
    expected = sum(math.exp(chance) * (chance - other.get(row, -math.inf)) for row, chance in own.items())
    distributions = [crf.distribution(given[None]) for crf, given in zip(layers, potentials, strict=True)]
    assert kl_divergence(*distributions).item() == pytest.approx(expected)
    with pytest.raises(ValueError, match="open_ends on both sides or on neither"):
        kl_divergence(distributions[0], layer(*second).distribution(potentials[:1]))


def test_gradients_and_spans():
    crf, potentials = layer("expressions", "runs", open_ends=True), torch.randn(1, 4, 3).double().requires_grad_()
    assert torch.autograd.gradgradcheck(crf.log_partition, potentials)
    chances = log_probs("expressions", "runs", crf, potentials[0])[1]
    found = crf.distribution(potentials).span_log_prob(numbered("aabb")[None], [(0, 0, 3)])
    assert found.item() == pytest.approx(log_sum([value for row, value in chances.items() if row[:3] == "aab"]))


def test_every_stored_form_keeps_the_open_ends():
    crf, closed = layer("expressions", "runs", open_ends=True), layer("expressions", "runs")
    potentials = torch.randn(2, 5, 3).double()
    closed.load_state_dict(crf.state_dict())
    assert (closed.to_dict()["version"], crf.to_dict()["version"]) == (1, 2) and "open_ends" not in closed.to_dict()
    (described := PatternCRF.from_dict(crf.to_dict()).double()).load_state_dict(closed.state_dict())
    assert "open_ends=True" in repr(crf) and not closed.open_ends
    expected = crf(potentials, tags := numbered("abbaa").expand(2, 5))
    torch.export.save(torch.export.export(crf, (potentials, tags)), file := io.BytesIO())
    others = [described, pickle.loads(pickle.dumps(crf)), copy.deepcopy(crf), crf.with_patterns(crf.patterns)]
    for other in [*others, torch.export.load(file).module(), torch.compile(crf, fullgraph=True, backend="aot_eager")]:
        torch.testing.assert_close(other(potentials, tags), expected)


def test_the_ring_and_too_many_windows_are_refused():
    with pytest.raises(ValueError, match="takes no open_ends"):
        PatternCRF(PatternSet(LABELS), open_ends=True, backend="ring")
    # Only the closed layer knows where a row began, and so which of its labels is the 30th.
    grammar = "(" + " ".join(["[ab]"] * 29) + " a)*"
    PatternCRF(PatternSet(LABELS), grammar=grammar)
    with pytest.raises(ValueError, match=r"with open_ends=True, the automaton of .* is too large"):
        PatternCRF(PatternSet(LABELS), grammar=grammar, open_ends=True)
