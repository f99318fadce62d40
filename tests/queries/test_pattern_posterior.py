"""The layer's decoding for the most longest words right, against enumeration."""

import math
from collections import defaultdict

import pytest
import torch
from cases import BACKENDS, DTYPES, MARGINAL_TOLERANCE, cases
from hypothesis import given
from hypothesis import strategies as st
from oracle import Row
from rule_cases import ends_at

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex
from torch_patterncrf.ctc import TextCRF


def assert_best(row, patterns, tags, tolerance):
    """No feasible labelling is expected to have more longest words right than the tags."""
    words = {k: len(word) for k, word in enumerate(patterns) if isinstance(word, tuple) and not {START, END} & {*word}}
    longest, chance = {}, defaultdict(float)
    for labels, log_prob in row.log_probs.items():
        found = [(t, k) for t, k in row.matches[labels] if k in words]
        longest[labels] = [
            max((one for one in found if one[0] == t), key=lambda one: words[one[1]]) for t in row.positions
        ]
        for one in longest[labels]:
            chance[one] += math.exp(log_prob)
    hits = {labels: sum(map(chance.get, own)) for labels, own in longest.items()}
    assert hits[row.labels_of(tags)] >= max(hits.values()) - tolerance
    assert all(tag == -100 for t, tag in enumerate(tags.tolist()) if t not in row.positions)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("backend", BACKENDS)
@given(data=st.data())
def test_no_labelling_has_more_longest_words_right(backend, dtype, device, data):
    case = data.draw(cases(dtype, scales=(1.0, 3.0, 30.0)))
    crf, rows = case.layer(backend, device), case.rows()
    if not all(row.feasible for row in rows):
        with pytest.raises(ValueError, match="has no feasible labelling"):
            crf.decode(*case.inputs(device), method="pattern_posterior")
        return
    for row, tags in zip(rows, crf.decode(*case.inputs(device), method="pattern_posterior").cpu(), strict=True):
        assert_best(row, list(case.patterns), tags, MARGINAL_TOLERANCE[dtype])


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_an_expression_scores_but_is_no_word_and_the_answer_differs_from_the_other_methods(backend):
    crf = PatternCRF(PatternSet(2, [(0, 1), (1, 0, 1), (1, 1), Regex("0+1")]), grammar=".*1", backend=backend)
    potentials = torch.randn(40, 5, 6)

    def expression(labels):
        return [step for step in range(5) if ends_at("0+1", "".join(map(str, labels)), step)]

    found, patterns = crf.decode(potentials, method="pattern_posterior"), [*list(crf.patterns)[:5], expression]
    for scores, tags in zip(potentials, found, strict=True):
        assert_best(Row(2, patterns, scores, forbidden=[(0, END)]), patterns, tags, 1e-4)
    assert not any(torch.equal(found, crf.decode(potentials, method=other)) for other in ("viterbi", "posterior"))


def test_with_no_word_but_the_labels_it_is_posterior_decoding():
    crf, logits = TextCRF(["", "a", "b"], grammar="a+b", patterns={"aa": 1.0}).crf, torch.randn(20, 6, 3)
    assert torch.equal(crf.decode(logits, method="pattern_posterior"), crf.decode(logits, method="posterior"))


def test_a_row_that_reads_nan_is_refused():
    potentials = torch.zeros(2, 3, 2)
    potentials[1, 1, 0] = math.nan
    with pytest.raises(ValueError, match="cannot decode row 1: its potentials or the weights hold NaN"):
        PatternCRF(PatternSet.ngrams(2, 2)).decode(potentials, method="pattern_posterior")
