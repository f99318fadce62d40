import itertools
import math
import pickle
import re

import pytest
import torch

from torch_patterncrf import START, PatternCRF, PatternSet, Regex, constraints, diagnostics
from torch_patterncrf._circuit.rules import rule_machine
from torch_patterncrf._language import Alphabet

# Each scheme as a regular expression over labels written as two characters, with `O` as `O.`.
GRAMMARS = {
    "BIO": ("BI", r"(O\.|B(.)(I\2)*)*"),
    "IOB1": ("BI", r"(O\.|I(.)([IB]\2)*)*"),
    "BIOES": ("BIES", r"(O\.|S.|B(.)(I\2)*E\2)*"),
    "BILOU": ("BILU", r"(O\.|U.|B(.)(I\2)*L\2)*"),
    "BMES": ("BMES", r"(O\.|S.|B(.)(M\2)*E\2)*"),
}


def assert_allows_exactly(labels, forbidden, is_valid, longest):
    crf = PatternCRF(PatternSet(labels), forbidden=forbidden)
    for length in range(1, longest + 1):
        tags = list(itertools.product(range(len(labels)), repeat=length))
        valid = [is_valid([labels[tag] for tag in row]) for row in tags]
        dist = crf.distribution(torch.zeros(1, length, len(labels)))
        assert dist.log_prob(torch.tensor(tags)[:, None])[:, 0].isfinite().tolist() == valid
        assert math.exp(dist.log_partition().item()) == pytest.approx(sum(valid), rel=1e-5)


@pytest.mark.parametrize("scheme", GRAMMARS)
def test_tagging_schemes(scheme):
    prefixes, grammar = GRAMMARS[scheme]
    labels = ["O", *(f"{prefix}-{kind}" for prefix in prefixes for kind in "xy")]

    def is_valid(row):
        return bool(re.fullmatch(grammar, "".join("O." if label == "O" else label[0] + label[2] for label in row)))

    assert_allows_exactly(labels, constraints.tagging_scheme(labels, scheme), is_valid, 4)


@pytest.mark.parametrize("scheme", GRAMMARS)
def test_outside_labels_behave_as_o(scheme):
    prefixes, grammar = GRAMMARS[scheme]
    outside = ["<pad>", "B-y", 7]  # Being listed counts for more than a prefix.
    labels = [*outside, *(f"{prefix}-x" for prefix in prefixes)]

    def is_valid(row):
        return bool(re.fullmatch(grammar, "".join("O." if label in outside else label[0] + "x" for label in row)))

    assert_allows_exactly(labels, constraints.tagging_scheme(labels, scheme, outside=outside), is_valid, 3)


def test_one_outside_label_needs_no_list():
    assert set(constraints.tagging_scheme(["<pad>", "B", "I"], outside="<pad>")) == {(START, "I"), ("<pad>", "I")}


@pytest.mark.parametrize("scheme", GRAMMARS)
def test_open_ends_allow_exactly_the_windows_of_valid_documents(scheme):
    prefixes, grammar = GRAMMARS[scheme]
    labels = ["O", *(f"{prefix}-{kind}" for prefix in prefixes for kind in "xy")]
    short = {label: "O." if label == "O" else label[0] + label[2] for label in labels}

    def is_window(row):
        text = "".join(map(short.get, row))
        return any(
            re.fullmatch(grammar, before + text + after) for before in short.values() for after in short.values()
        )

    assert_allows_exactly(labels, constraints.tagging_scheme(labels, scheme, open_ends=True), is_window, 3)


def test_untyped_labels_and_types_with_hyphens():
    assert ("B", "S") in constraints.tagging_scheme("BMES", "BMES")
    forbidden = constraints.tagging_scheme(["O", "B-creative-work", "I-creative-work", "I-creative-act"], "BIO")
    assert ("B-creative-work", "I-creative-work") not in forbidden
    assert ("B-creative-work", "I-creative-act") in forbidden


@pytest.mark.parametrize(("shortest", "longest"), [(1, 2), (2, 2), (3, 4), (4, 9), (1, 0)])
def test_run_lengths_hold_at_the_ends_too(shortest, longest):
    forbidden = constraints.min_run_length("HEC", "H", shortest) + constraints.max_run_length("HEC", "H", longest)

    def is_valid(row):
        return all(shortest <= len(list(run)) <= longest for label, run in itertools.groupby(row) if label == "H")

    assert_allows_exactly("HEC", forbidden, is_valid, 6)


def runs(row, members):
    """The length of each run, and the position after it."""
    stop = 0
    for inside, run in itertools.groupby(row, members.__contains__):
        stop += (length := len(list(run)))
        if inside:
            yield length, stop


RUNNING = [("HEC", "H"), ("HEC", ["H", "C"]), (["^", "a-z", "]"], ["^", "]"]), ([10, 1, 0], 10), ("HE", ["H", "E"])]


@pytest.mark.parametrize(("labels", "label"), RUNNING)
@pytest.mark.parametrize(("at_least", "at_most"), [(1, None), (1, 1), (2, None), (2, 2), (3, 4), (6, None)])
def test_run_length_against_counting(labels, label, at_least, at_most):
    members = label if isinstance(label, list) else [label]
    crf = PatternCRF(
        PatternSet(labels), forbidden=constraints.run_length(labels, label, at_least=at_least, at_most=at_most)
    )
    for time in 1, 2, 6:
        tags = list(itertools.product(range(len(labels)), repeat=time))
        lengths = [[length for length, _ in runs([labels[tag] for tag in row], members)] for row in tags]
        valid = [all(at_least <= length <= (at_most or time) for length in row) for row in lengths]
        scores = crf.distribution(torch.zeros(1, time, len(labels))).score(torch.tensor(tags)[:, None])
        assert scores[:, 0].isfinite().tolist() == valid


def test_run_length_is_the_same_model_as_the_words_in_fewer_arcs():
    words = constraints.min_run_length(6, 2, 5) + constraints.max_run_length(6, 2, 7)
    rules = constraints.run_length(6, 2, at_least=5, at_most=7)
    long, short = (PatternCRF(PatternSet.linear_chain(6), forbidden=given).double() for given in (words, rules))
    short.weight = torch.nn.init.normal_(long.weight)
    potentials, mask = torch.randn(3, 40, 6).double() + 2 * torch.eye(6)[2], torch.rand(3, 40) < 0.9
    for query in "log_partition", "marginals", "decode":
        torch.testing.assert_close(getattr(short, query)(potentials, mask), getattr(long, query)(potentials, mask))
    assert diagnostics.automaton_size(short).arcs < diagnostics.automaton_size(long).arcs


@pytest.mark.parametrize(("labels", "label"), RUNNING)
@pytest.mark.parametrize("edges", [[1], [1, 2, 3], [2, 5], [3, 4, 9]])
def test_each_run_scores_once_in_its_bin(labels, label, edges):
    members, count = label if isinstance(label, list) else [label], len(labels)
    crf = PatternCRF(PatternSet(labels, constraints.run_length_bins(labels, label, edges)))
    for time in 1, 2, 6:
        potentials = torch.randn(1, time, count + len(edges)).double()
        tags, expected, table = list(itertools.product(range(count), repeat=time)), [], potentials[0].tolist()
        for row in tags:
            expected.append(sum(table[position][tag] for position, tag in enumerate(row)))
            for length, stop in runs([labels[tag] for tag in row], members):
                if reached := sum(edge <= length for edge in edges):
                    expected[-1] += table[min(stop, time - 1)][count + reached - 1]
        dist, expected = crf.distribution(potentials), torch.tensor(expected, dtype=torch.float64)
        torch.testing.assert_close(dist.score(torch.tensor(tags)[:, None])[:, 0], expected)
        torch.testing.assert_close(dist.log_partition()[0], expected.logsumexp(0))


@pytest.mark.parametrize("label", ["H", "B-X", "]", "a b", 3, ["H", 3]])
def test_a_bin_is_the_expression_that_its_text_says(label):
    labels = ["H", "B-X", "]", "a b", 3]
    bins = constraints.run_length_bins(labels, label, [1, 3, 10])
    assert pickle.loads(pickle.dumps(bins)) == bins
    given, parsed = (
        rule_machine(Alphabet(labels), dict(enumerate(rules)), [], [])
        for rules in (bins, [Regex(r.text) for r in bins])
    )
    assert given.outputs == parsed.outputs and given.output.tolist() == parsed.output.tolist()


def test_the_order_of_a_runs_labels_does_not_change_its_columns():
    assert constraints.run_length_bins("HEC", ["C", "H"], [2]) == constraints.run_length_bins("HEC", {"H", "C"}, [2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: constraints.tagging_scheme(["O", "B-X"], "XYZ"), "scheme must be one of BIO"),
        (lambda: constraints.tagging_scheme(["O", "S-X"], "BIO"), "'S-X' does not follow BIO"),
        (lambda: constraints.tagging_scheme(["O", "INTJ"], "BIO"), "'INTJ' does not follow BIO"),
        (lambda: constraints.tagging_scheme(["O", "<pad>"]), r"does not follow BIO.* outside=\['<pad>'\]"),
        (lambda: constraints.tagging_scheme(["O", "B"], outside=["X"]), "unknown label 'X'"),
        (lambda: constraints.run_length("HE", "C", at_least=2), "unknown label 'C'"),
        (lambda: constraints.run_length("HE", []), "empty list"),
        (lambda: constraints.run_length("HE", "H", at_least=3, at_most=2), "at_most must be at least 3"),
        (lambda: constraints.run_length_bins("HE", "H", [2, 2]), "increasing"),
        (lambda: constraints.run_length_bins("HE", "H", []), "one or more"),
        (lambda: constraints.run_length_bins("HE", "H", [0, 2]), "an edge must be at least 1"),
        (lambda: constraints.min_run_length("HE", "C", 2), "unknown label 'C'"),
        (lambda: constraints.min_run_length("HE", "H", 0), "length must be at least 1"),
        (lambda: constraints.max_run_length("HE", "H", 10**9), "too large"),
        (lambda: constraints.run_length_bins("HE", "H", range(1, 10**9)), "too large.* fewer and smaller edges"),
        (lambda: constraints.run_length_bins("HE", "H", itertools.count(1)), "too large.* fewer and smaller edges"),
        (lambda: constraints.tagging_scheme([f"{p}-{n}" for n in range(2500) for p in "BI"]), "12,497,500 pairs"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("num_labels", "longest"), [(4, 350), (10, 200)])
def test_a_score_for_every_length_takes_a_state_for_each(num_labels, longest):
    edges = range(1, longest + 1)
    bins = [one for label in range(num_labels) for one in constraints.run_length_bins(num_labels, label, edges)]
    crf = PatternCRF(PatternSet(num_labels, bins), dtype=torch.float64)
    assert diagnostics.automaton_size(crf).states == 1 + num_labels * longest
    by_length = crf.weight.data[num_labels:].view(num_labels, longest).normal_()
    runs = [(0, 1), (3, longest - 1), (1, longest), (3, longest + 5), (2, 7)]
    tags = torch.tensor([[label for label, length in runs for _ in range(length)]])
    expected = sum(by_length[label, min(length, longest) - 1].item() for label, length in runs)
    assert crf.distribution(torch.zeros(*tags.shape, num_labels)).score(tags).item() == pytest.approx(expected)
