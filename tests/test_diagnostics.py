"""Debugging a rule: where a row fails, the automaton's size, and its picture."""

import itertools
import re

import numpy as np
import pytest
import torch
from hypothesis import given, reject
from hypothesis import strategies as st
from rule_cases import ends_at, expressions, nonempty_expressions

from torch_patterncrf import END, START, PatternCRF, PatternSet, Regex, compat, constraints
from torch_patterncrf.diagnostics import automaton_size, find_fault, to_graphviz

MEMBRANE = PatternCRF(PatternSet.linear_chain("ioH"), grammar="[io]+ (H{3,} [io]+)*")
NAMES = ["O", "B-PER", "I-PER"]
BIO = PatternCRF(PatternSet(NAMES), forbidden=constraints.tagging_scheme(NAMES))


@pytest.mark.parametrize(
    "labels", ["iHHo", "i HH o", list("iHHo"), [0, 2, 2, 1], torch.tensor([0, 2, 2, 1]), np.array(list("iHHo"))]
)
def test_a_row_in_any_form(labels):
    message = "the labels break the grammar at position 3: expected 'H', got 'o'"
    assert find_fault(MEMBRANE, labels) == (3, ("H",), message)


def test_rows_that_are_allowed():
    assert [find_fault(MEMBRANE, row) for row in ("iHHHo", "i", "", [-100])] == [None] * 4


def test_positions_count_those_that_are_off():
    assert find_fault(MEMBRANE, torch.tensor([-100, 0, 2, -100, 1]))[:2] == (4, ("H",))
    fault = find_fault(MEMBRANE, torch.tensor([99, 0, 2, 2, 2, 1]), torch.tensor([0, 1, 1, 1, 1, 0]).bool())
    assert fault[:2] == (5, ("i", "o", "H")) and "they end after position 4" in fault.message


def test_longer_names_and_integer_labels():
    fault = find_fault(BIO, "B-PER O  I-PER")
    assert fault[:2] == (2, ("O", "B-PER")) and "'O I-PER' from position 1 to position 2" in fault.message
    assert find_fault(BIO, "I-PER").position == 0 and find_fault(BIO, "OO I-PER").position == 2
    numbered = PatternCRF(PatternSet([1, 10]), forbidden=[(1, 10)])
    for row in "10 1 10", [10, 1, 10], torch.tensor([1, 0, 1]):
        assert find_fault(numbered, row)[:2] == (2, (1,))
    assert find_fault(PatternCRF(PatternSet("a "), forbidden=["  "]), "a a  ").position == 4


@pytest.mark.parametrize(
    ("rules", "row", "cause"),
    [
        ({"grammar": [".*a", ".{,2}"]}, "aaa", r"the grammar Regex('.{,2}') at position 2: expected no label"),
        ({"grammar": [".*a", ".{,3}"]}, "ab", r"the grammar Regex('.*a'): they end after position 1, where 'a' must"),
        ({"grammar": "ab|ba", "forbidden": ["ab"]}, "ab", "the rules at position 0: expected 'b', got 'a'"),
        ({"grammar": "a.*", "forbidden": ["aa"]}, "baa", "the grammar at position 0: expected 'a', got 'b'"),
        ({"forbidden": [Regex("ab+a")]}, "babbab", "Regex('ab+a'), which ends at position 4"),
    ],
)
def test_the_rule_that_is_broken_is_named(rules, row, cause):
    assert cause in find_fault(PatternCRF(PatternSet("ab"), **rules), row).message


def test_the_position_is_the_first_that_no_valid_row_shares():
    theirs, banned = "(ab|c)+|b{2,3}", "cc|^ab$"
    crf = PatternCRF(PatternSet.ngrams("abc", 2), grammar=theirs, forbidden=[Regex(banned), "bab"])
    rows = ["".join(row) for length in range(1, 8) for row in itertools.product("abc", repeat=length)]
    valid = {row for row in rows if re.fullmatch(theirs, row) and not re.search(banned + "|bab", row)}
    prefixes = {row[:stop] for row in valid for stop in range(len(row) + 1)}
    for row in rows[:120]:
        stop = max(stop for stop in range(len(row) + 1) if row[:stop] in prefixes)
        expected = stop, tuple(label for label in "abc" if row[:stop] + label in prefixes)
        assert find_fault(crf, row) is None if row in valid else find_fault(crf, row)[:2] == expected


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((BIO, "O I-PRE"), ValueError, "position 1: unknown label 'I-PRE'"),
        ((BIO, torch.tensor([0, 3])), ValueError, "tag 3 at position 1 is out of range"),
        ((BIO, [-1]), ValueError, "out of range"),
        ((BIO, torch.zeros(2, 3).long()), TypeError, "expected one row"),
        ((BIO, torch.zeros(3)), TypeError, "a label or its index"),
        ((BIO, [START]), TypeError, "a label or its index"),
        ((BIO, 3), TypeError, "a row of labels"),
        ((BIO, "O O", [True]), ValueError, "mask has 1 positions; expected 2"),
        ((BIO, "O O", torch.ones(2, 2)), ValueError, "mask must be one row"),
        ((compat.CRF(2), [0]), TypeError, "expected a PatternCRF, got CRF"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        find_fault(*arguments)


def test_sizes():
    chain = PatternSet.linear_chain(17)
    assert automaton_size(PatternCRF(chain)) == (18, 17 * 18, 0)
    short, long = (
        automaton_size(PatternCRF(chain, forbidden=constraints.run_length(17, 0, at_least=n))) for n in (5, 200)
    )
    assert (long.states - short.states, long.arcs - short.arcs, long.gates - short.gates) == (195, 195, 0)


def read_picture(text):
    """Over the labels "abc": by state and label the target and columns, and by final state its columns."""
    moves, ends = {}, {state: [] for state in re.findall(r"(\d+) \[shape=doublecircle", text)}
    for source, target, label in re.findall(r'(\d+) -> (\d+) \[label="(.*?)"', text):
        for read in re.findall(label.split("\\n")[0].replace(" ", ""), "abc"):
            assert (source, read) not in moves
            moves[source, read] = target, re.findall(r"\+(\d+):", label)
    for state, label in re.findall(r"end(\d+) \[shape=note, label=(.*)", text):
        ends[state] = re.findall(r"\+(\d+):", label)
    return moves, ends


@given(st.lists(nonempty_expressions(3, 4), max_size=2, unique=True), expressions(3), st.booleans())
def test_walking_the_picture_allows_and_scores_as_re_does(scored, grammar, scores):
    try:
        patterns = PatternSet("abc", [(START, "a"), ("b", "c", END), *(Regex(ours) for ours, _ in scored)])
        crf = PatternCRF(patterns, forbidden=["cca"], grammar=f"({grammar[0]})+")
    except ValueError:
        reject()
    moves, ends = read_picture(to_graphviz(crf, scores=scores))
    columns = dict(enumerate(["^a", r"bc\Z", *(theirs for _, theirs in scored)], 3)) if scores else {}
    for row in ("".join(row) for length in range(1, 5) for row in itertools.product("abc", repeat=length)):
        state, found = "0", []
        for step, label in enumerate(row):
            state, given = moves.get((state, label), (None, []))
            found += [(step, int(column)) for column in given]
        assert (state in ends) == bool(re.fullmatch(f"(?:{grammar[1]})+", row) and "cca" not in row)
        if state in ends:
            found += [(len(row) - 1, int(column)) for column in ends[state]]
            steps = range(len(row))
            assert sorted(found) == [(t, k) for t in steps for k, theirs in columns.items() if ends_at(theirs, row, t)]


def test_labels_are_grouped_and_equivalent_states_merged():
    text = to_graphviz(MEMBRANE, scores=False)
    assert re.findall(r'(\d) -> (\d) \[label="(.*)"', text) == [
        tuple(edge.split(" ", 2))
        for edge in ["0 1 [i o]", "1 1 [i o]", "1 2 H", "2 3 H", "3 4 H", "4 1 [i o]", "4 4 H"]
    ]
    assert '[label="[^3]"]' in to_graphviz(PatternCRF(PatternSet(50), forbidden=[3]))
    assert '0 -> 0 [label="."]' in to_graphviz(PatternCRF(PatternSet.linear_chain(100)), scores=False)


def test_names_are_escaped():
    names = ['"', "\\N", "&lt;", "a\nb", "\ud800"]
    text = to_graphviz(PatternCRF(PatternSet(names, [names])))
    assert r'+5: \" \\N &amp;lt; a\\nb \\ud800"' in text and text.isascii()
    assert r"<a\\\\nb>" in text and all(line.endswith(";") for line in text.splitlines()[1:-1])


@pytest.mark.parametrize(
    ("patterns", "grammar", "size"),
    [
        (PatternSet("ab"), "a{200}", "201 states and 200 edges, and the limit is 200"),
        (PatternSet.linear_chain(32), None, "1,056 edges"),
        (PatternSet.linear_chain(2000), None, "500,000"),
    ],
)
def test_a_picture_past_the_limit_is_refused(patterns, grammar, size):
    with pytest.raises(ValueError, match=f"too large to draw: .*{size}.*scores=False"):
        to_graphviz(PatternCRF(patterns, grammar=grammar))
