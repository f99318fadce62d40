"""The temperature of a distribution, runs as segments, and the names of rules on runs."""

import itertools
import math
import pickle

import pytest
import torch
from small_rules import allowed_rows, layer, log_sum, numbered, score

from torch_patterncrf import PatternCRF, PatternSet, Regex, constraints, segments


@pytest.mark.parametrize("temperature", [0.5, 3, torch.tensor(3.0), torch.tensor([3])])
def test_a_temperature_divides_the_potentials_and_the_weights(temperature):
    crf = layer("expressions", "runs")
    potentials, rows = torch.randn(4, len(crf.patterns)).double(), allowed_rows("runs", 4)
    scores = [score("expressions", row, potentials.tolist(), crf.weight.tolist()) / float(temperature) for row in rows]
    found = crf.distribution(potentials[None], temperature=temperature).log_prob(numbered(rows[5])[None])
    assert found.item() == pytest.approx(scores[5] - log_sum(scores))


def test_its_gradient_is_right_beside_scores_that_are_not_finite():
    crf, potentials, mask = layer("chain", "none"), torch.randn(1, 4, 3).double(), torch.tensor([[1, 1, 1, 0]])
    potentials[0, 3], potentials[0, 1, 2], crf.weight.data[3] = math.nan, -math.inf, -math.inf

    def loss(temperature):
        return crf.distribution(potentials, mask, temperature=temperature).log_prob(torch.tensor([[0, 1, 2, -100]]))

    temperature = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, temperature) and torch.autograd.gradgradcheck(loss, temperature)
    torch.testing.assert_close(torch.compile(loss, backend="aot_eager")(temperature), loss(temperature))


@pytest.mark.parametrize("temperature", [0, -1.0, math.inf, math.nan, torch.tensor(0.0), torch.ones(2)])
def test_a_faulty_temperature_is_refused(temperature):
    with pytest.raises(ValueError, match="temperature must be"):
        layer("chain", "none").distribution(torch.zeros(2, 2, 3), temperature=temperature)


def test_segments_are_the_runs():
    labels = torch.tensor([-100, 0, 1])[torch.randint(3, (20, 9))]
    for row, found in zip(labels.tolist(), segments(labels), strict=True):
        groups = [list(group) for _, group in itertools.groupby(enumerate(row), lambda pair: pair[1])]
        assert found == [(group[0][1], group[0][0], group[-1][0] + 1) for group in groups if group[0][1] != -100]
    assert segments(labels[:2, :0]) == [[], []] and segments(labels[:0]) == []
    with pytest.raises(ValueError, match=r"pass labels\[None\]"):
        segments(labels[0])
    with pytest.raises(TypeError, match="integers"):
        segments(labels.float())


NAMES = ["a", "b", "lying down", "x>y]"]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        (constraints.run_length(NAMES, "a", at_least=3), ["a shorter than 3"]),
        (constraints.run_length(NAMES, "x>y]", at_least=11), ["x>y] shorter than 11"]),
        (
            constraints.run_length_bins(NAMES, ["lying down", "b"], [1, 3, 4, 9]),
            [
                f"b or lying down {rest}"
                for rest in ("shorter than 3", "of length 3", "of length 4 to 8", "of length 9 or more")
            ],
        ),
    ],
)
def test_a_rule_on_runs_is_named_for_what_it_is(rules, expected):
    crf = PatternCRF(PatternSet(NAMES, rules))
    for stored in crf, PatternCRF.from_dict(crf.to_dict()), pickle.loads(pickle.dumps(crf)):
        assert [stored.patterns.describe(4 + k) for k in range(len(rules))] == [f"run of {name}" for name in expected]
        assert all(f"<run of {name}>" in str(stored.strongest_patterns()) for name in expected)


@pytest.mark.parametrize(
    ("tags", "named"),
    [
        ("abbb", "a or c shorter than 2, at position 0"),
        ("bbbc", "a or c shorter than 2, at position 3"),
        ("acac", "a or c longer than 3, at position 3"),
    ],
)
def test_an_error_names_the_run(tags, named):
    crf = PatternCRF(PatternSet("abc"), forbidden=constraints.run_length("abc", ["a", "c"], at_least=2, at_most=3))
    with pytest.raises(ValueError, match=f"hold a forbidden run of {named}"):
        crf(torch.zeros(1, 4, 3), numbered(tags)[None])


@pytest.mark.parametrize("text", ["[a]{3}", "[ab]{3}", "[^a]{3}", "[a-c]{3}", "[a]b[c]{2}", "[<a.*>]{4}", "a{3}"])
def test_a_users_own_expression_keeps_its_text(text):
    assert repr(Regex(text)) == f"Regex({text!r})"
