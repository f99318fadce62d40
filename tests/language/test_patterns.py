import copy
import json
import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import END, START, PatternCRF, PatternSet


def test_single_labels_come_first_and_the_rest_keep_their_order():
    patterns = PatternSet(["H", "E", "C"], ["HHHH", ("E", "C", "E"), (START, "C")])
    assert list(patterns) == [("H",), ("E",), ("C",), ("H",) * 4, ("E", "C", "E"), (START, "C")]
    assert (len(patterns), patterns.labels, patterns.num_labels) == (6, ("H", "E", "C"), 3)
    assert [patterns.index(pattern) for pattern in ("E", "ECE", ["E", "C", "E"], (START, "C"))] == [1, 4, 4, 5]
    assert patterns[-1] == (START, "C")
    assert patterns[3:5] == [("H",) * 4, ("E", "C", "E")]
    assert patterns.describe(5) == "<START> C"
    assert "HHHH" in patterns
    assert "HH" not in patterns
    assert "X" not in patterns


def test_the_single_labels_may_be_listed_first():
    assert PatternSet("ab", ["a", "b", "ab"]) == PatternSet("ab", ["ab"])


def test_an_unordered_collection_gets_one_order():
    assert PatternSet("HEC", {"CC", "HHH", "EE", "HH"}) == PatternSet("HEC", ["HH", "EE", "CC", "HHH"])


def test_labels_and_patterns_may_come_as_arrays():
    assert PatternSet(np.int64(3), torch.tensor([[0, 1], [2, 2]])) == PatternSet(3, [(0, 1), (2, 2)])
    assert PatternSet(np.array(["x", "y"]), [np.array(["y", "x"])]) == PatternSet("xy", ["yx"])


@pytest.mark.parametrize(
    ("labels", "patterns", "error", "message"),
    [
        ("ab", ["ab", "a"], ValueError, "single label 'a'"),
        ("ab", ["a"], ValueError, "single label 'a'"),
        ("ab", ["b", "a"], ValueError, "single label 'b'"),
        ("ab", ["a", "ab"], ValueError, "single label 'a'"),
        ("ab", ["ab", ("a", "b")], ValueError, r"repeated pattern.*\('a', 'b'\)"),
        ("ab", ["ac"], ValueError, "unknown label 'c'; expected one of 'a', 'b'"),
        (2, [(0, 2)], ValueError, "unknown label 2"),
        (2, [(0, -1)], ValueError, "unknown label -1"),
        ("ab", [""], ValueError, "empty pattern"),
        ("ab", [(START, END)], ValueError, "empty pattern"),
        ("ab", [("a", START)], ValueError, "START may only open"),
        ("ab", [(END, "a")], ValueError, "END only close"),
        ("ab", "ab", TypeError, "list of patterns"),
        ("ab", [{"a", "b"}], TypeError, "ordered sequence"),
        ("aa", [], ValueError, "distinct"),
        ([], [], ValueError, "at least one label"),
        (0, [], ValueError, "at least 1"),
        ({"a", "b"}, [], TypeError, "ordered sequence"),
        ([1.5], [], TypeError, "string or an integer"),
    ],
)
def test_a_malformed_set_is_refused(labels, patterns, error, message):
    with pytest.raises(error, match=message):
        PatternSet(labels, patterns)


def test_index_of_an_absent_pattern():
    with pytest.raises(ValueError, match="not in the set"):
        PatternSet("ab").index("ab")


def test_linear_chain_and_ngrams():
    pairs = [("a", "a"), ("a", "b"), ("b", "a"), ("b", "b")]
    assert PatternSet.linear_chain("ab")[2:] == [*pairs, (START, "a"), (START, "b"), ("a", END), ("b", END)]
    assert PatternSet.ngrams("ab", 2)[2:] == pairs
    assert len(PatternSet.ngrams(3, 4)) == 3 + 9 + 27 + 81
    assert len(PatternSet.ngrams(3, 1)) == 3


@pytest.mark.parametrize(
    "build",
    [
        lambda: PatternSet.ngrams(1000, 5),
        lambda: PatternSet.ngrams(1, 10**12),
        lambda: PatternSet.linear_chain(10**5),
        lambda: PatternSet(10**12),
        lambda: PatternSet(2, range(10**12)),
    ],
)
def test_a_set_past_the_size_limit_is_refused_before_it_is_built(build):
    with pytest.raises(ValueError, match=r"too large.*limit is 2,000,000 patterns"):
        build()


@given(
    sequences=st.lists(st.lists(st.integers(0, 2), max_size=7), max_size=6),
    max_length=st.integers(1, 4),
    min_count=st.integers(1, 3),
    max_patterns=st.none() | st.integers(0, 15),
    anchors=st.booleans(),
)
def test_mining_keeps_the_most_frequent(sequences, max_length, min_count, max_patterns, anchors):
    counts = Counter()
    for sequence in sequences:
        for start in range(len(sequence)):
            for stop in range(start + 1, min(start + max_length, len(sequence)) + 1):
                heads = [()] + [(START,)] * (anchors and start == 0)
                tails = [()] + [(END,)] * (anchors and stop == len(sequence))
                counts.update((*head, *sequence[start:stop], *tail) for head in heads for tail in tails)
    expected = sorted((n for word, n in counts.items() if len(word) > 1 and n >= min_count), reverse=True)

    options = {"max_length": max_length, "min_count": min_count, "max_patterns": max_patterns, "anchors": anchors}
    mined = PatternSet.from_sequences(sequences, 3, **options)
    assert [counts[word] for word in mined[3:]] == expected[:max_patterns]
    assert PatternSet.from_sequences(reversed(sequences), 3, **options) == mined


def test_mining_infers_labels_and_skips_ignored_tags():
    assert PatternSet.from_sequences(["HHE", "C"], max_length=1).labels == ("C", "E", "H")
    mined = PatternSet.from_sequences(torch.tensor([[0, -100, 3, -100]]), max_length=2, anchors=False)
    assert list(mined) == [(0,), (1,), (2,), (3,), (0, 3)]
    assert PatternSet.from_sequences(torch.tensor([[1, 0]]), "HE", max_length=2, anchors=False)[2] == ("E", "H")
    with pytest.raises(ValueError, match="unknown label 'C'"):
        PatternSet.from_sequences(["HC"], "HE", max_length=2)
    with pytest.raises(TypeError, match="list of label sequences"):
        PatternSet.from_sequences([0, 1], max_length=2)
    with pytest.raises(ValueError, match="max_length must be at least 1"):
        PatternSet.from_sequences(["HC"], max_length=0)


def test_a_set_survives_json_pickle_and_copy():
    stored = {"version": 1, "labels": ["a", "b"], "patterns": [[-1, 0, 1], [1, -2]]}
    patterns = PatternSet("ab", [(START, "a", "b"), ("b", END)])
    assert json.loads(json.dumps(patterns.to_dict())) == stored
    assert PatternSet.from_dict(stored) == pickle.loads(pickle.dumps(patterns)) == copy.deepcopy(patterns) == patterns
    assert hash(PatternSet.from_dict(stored)) == hash(patterns)
    with pytest.raises(ValueError, match="expected pattern set format 1 or 2, got 3"):
        PatternSet.from_dict(stored | {"version": 3})
    with pytest.raises(ValueError, match="expected label indices below 2"):
        PatternSet.from_dict(stored | {"patterns": [[0, 2]]})


@pytest.mark.parametrize(("backend", "length"), [("numba", 3000), ("torch", 300), ("ring", 100)])
def test_a_very_long_pattern(backend, length):
    crf = PatternCRF(PatternSet(2, [[0] * length]), backend=backend, dtype=torch.float64)
    crf.weight.data[2] = float(length)
    emissions = torch.zeros(1, length, 2, dtype=torch.float64)
    # One labelling scores `length` and the other 2^length - 1 score 0.
    expected = np.logaddexp(length, length * np.log(2))
    assert crf.log_partition(emissions).item() == pytest.approx(expected, rel=1e-9)
    assert not crf.decode(emissions).any()
    assert crf(emissions, torch.zeros(1, length, dtype=torch.int64)).item() == pytest.approx(0, abs=1e-9)
