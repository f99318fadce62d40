import itertools
import math
import re

import pytest
import torch

from torch_patterncrf import PatternCRF, PatternSet, constraints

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


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: constraints.tagging_scheme(["O", "B-X"], "XYZ"), "scheme must be one of BIO"),
        (lambda: constraints.tagging_scheme(["O", "S-X"], "BIO"), "'S-X' does not follow BIO"),
        (lambda: constraints.tagging_scheme(["O", "INTJ"], "BIO"), "'INTJ' does not follow BIO"),
        (lambda: constraints.min_run_length("HE", "C", 2), "unknown label 'C'"),
        (lambda: constraints.min_run_length("HE", "H", 0), "length must be at least 1"),
        (lambda: constraints.max_run_length("HE", "H", 10**9), "too large"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
