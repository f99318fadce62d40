"""Machines against Python's re and a plain simulation, on every short row."""

import itertools
import random
import re
import string

import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from rule_cases import acceptors, accepts, ends_at, expressions, nonempty_expressions

from torch_patterncrf._circuit.rules import machine as limits
from torch_patterncrf._circuit.rules import rule_machine, scored_ends
from torch_patterncrf._language.acceptors import Acceptor
from torch_patterncrf._language.expressions import Regex
from torch_patterncrf._language.words import Alphabet

HEC = Alphabet("HEC")
LONGEST = {1: 8, 2: 6, 3: 4}


def rows(n):
    return ["".join(row) for size in range(1, LONGEST[n] + 1) for row in itertools.product("abc"[:n], repeat=size)]


def run(machine, labels, row):
    """The columns at each step, or None if the row is not allowed."""
    state, steps = 0, []
    for label in row:
        read = machine.label_class[labels.index(label)]
        steps.append(machine.outputs[machine.output[state, read]])
        state = machine.target[state, read]
        if state < 0:
            return None
    if machine.closing[state] < 0:
        return None
    return [*steps[:-1], tuple(sorted(steps[-1] + machine.outputs[machine.closing[state]]))]


def build(alphabet=HEC, scored=(), forbidden=(), grammars=()):
    return rule_machine(
        alphabet, dict(enumerate(map(Regex, scored))), [*map(Regex, forbidden)], [*map(Regex, grammars)]
    )


def regex_fit(alphabet, regex):
    return scored_ends(alphabet, {5: regex})[5]


def as_rule(case):
    return Regex(case[0]) if len(case) == 2 else Acceptor(*case)


def holds(case, row):
    return bool(re.fullmatch(case[1], row)) if len(case) == 2 else accepts(case, row)


def assert_minimal(machine):
    target, output, closing = machine.target.tolist(), machine.output.tolist(), machine.closing.tolist()
    states = range(len(target))
    assert all(table.dtype == np.int32 for table in machine[:4])
    assert machine.outputs[0] == () and len(set(machine.outputs)) == len(machine.outputs)
    assert all(list(columns) == sorted(set(columns)) for columns in machine.outputs)
    block, reached, live = closing, {0}, {state for state in states if closing[state] >= 0}
    for _ in states:
        keys = [(block[s], *output[s], *(block[t] if t >= 0 else None for t in target[s])) for s in states]
        numbers = {key: index for index, key in enumerate(keys)}
        block = [numbers[key] for key in keys]
        reached |= {t for s in reached for t in target[s] if t >= 0}
        live |= {s for s in states if live.intersection(target[s])}
    assert len(set(block)) == len(reached) == len(target)
    assert len(live) == len(target) or target == [[-1]]
    assert np.unique(np.concatenate([target, output]), axis=1).shape[1] == len(set(machine.label_class.tolist()))


def check(n, scored=(), forbidden=(), grammars=(), watched=()):
    labels = "abc"[:n]
    try:
        machine = rule_machine(
            Alphabet(labels),
            {2 * index: as_rule(case) for index, case in enumerate(scored)},
            [*map(as_rule, forbidden)],
            [*map(as_rule, grammars)],
            {2 * index + 1: [*map(as_rule, group)] for index, group in enumerate(watched)},
        )
    except ValueError as error:
        assume("too large" not in str(error))
        if "never match" in str(error):
            assert any(not any(re.search(case[1], row) for row in rows(n)) for case in scored)
        else:
            assert "no row" in str(error)
            assert not any(all(holds(case, row) for case in grammars) for row in rows(n))
        return
    for row in rows(n):
        expected = None
        if all(holds(case, row) for case in grammars) and not any(re.search(case[1], row) for case in forbidden):
            ends = [[2 * i for i, case in enumerate(scored) if ends_at(case[1], row, t)] for t in range(len(row))]
            ends[-1] += [2 * i + 1 for i, group in enumerate(watched) if not all(holds(case, row) for case in group)]
            expected = [tuple(sorted(columns)) for columns in ends]
        assert run(machine, labels, row) == expected, row
    if len(machine.target) <= 60:
        assert_minimal(machine)


def with_labels(strategy):
    return st.one_of([st.tuples(st.just(n), strategy(n)) for n in (2, 3, 1)])


def grammar_lists(n):
    return st.lists(expressions(n, 4) | acceptors(n), max_size=2)


@given(with_labels(nonempty_expressions))
@example((2, ("a|[ab]$", r"a|[ab]\Z")))
@example((2, ("a.{0,3}b", "a.{0,3}b")))
@example((2, ("a(.{2,}b){1,2}", "a(.{2,}b){1,2}")))
def test_a_scored_expression_counts_once_where_a_match_ends(case):
    check(case[0], scored=[case[1]])


@given(with_labels(nonempty_expressions))
def test_a_forbidden_expression_matches_nowhere(case):
    check(case[0], forbidden=[case[1]])


@given(with_labels(expressions))
def test_a_grammar_matches_the_whole_row(case):
    check(case[0], grammars=[case[1]])


@given(with_labels(acceptors))
def test_an_acceptor_allows_what_some_path_spells(case):
    check(case[0], grammars=[case[1]])


@given(
    with_labels(
        lambda n: st.tuples(
            st.lists(nonempty_expressions(n, 4), max_size=3),
            st.lists(nonempty_expressions(n, 4), max_size=1),
            grammar_lists(n),
            st.lists(grammar_lists(n), max_size=2),
        )
    )
)
def test_rules_of_all_kinds_hold_together(case):
    check(case[0], *case[1])


def test_many_rules_hold_together():
    words = [row for row in rows(2) if len(row) <= 5]
    check(2, scored=[(word, word) for word in words], forbidden=[("b{4}", "b{4}")])


@given(with_labels(nonempty_expressions))
def test_the_fit_holds_every_match_and_is_reached(case):
    n, (ours, theirs) = case
    ends = {(t, t == len(row) - 1) for row in rows(n) for t in range(len(row)) if ends_at(theirs, row, t)}
    assume(ends)
    first, last, needs_end = regex_fit(Alphabet("abc"[:n]), Regex(ours))
    assert first == min(ends)[0]
    assert not needs_end or all(at_end for _, at_end in ends)
    assert last is None or last == max(ends)[0] or last >= LONGEST[n]


@pytest.mark.parametrize(
    ("text", "fit"),
    [
        ("HHE", (2, None, False)),
        ("^HHE", (2, 2, False)),
        ("HHE$", (2, None, True)),
        ("^HHE$", (2, 2, True)),
        ("^H{2,5}|^E", (0, 4, False)),
        ("^H{2,}$", (1, None, True)),
        ("^H|EE$", (0, None, False)),
        ("(^H)+", (0, 0, False)),
        ("^..", (1, 1, False)),
        (".", (0, None, False)),
        ("^H|E^C", (0, 0, False)),
    ],
)
def test_the_fit_is_that_of_the_word_with_the_same_anchors(text, fit):
    assert regex_fit(HEC, Regex(text)) == fit
    assert scored_ends(HEC, {3: Regex("^HH+C"), 4: Regex(text), 5: Regex("E.$")})[4] == fit


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ({"scored": ["H", "E*"]}, r"scored Regex\('E\*'\) matches the empty stretch"),
        ({"scored": ["^$"]}, "empty stretch"),
        ({"forbidden": ["H|$"]}, r"forbidden Regex\('H\|\$'\) matches the empty stretch"),
        ({"scored": ["H^E"]}, r"Regex\('H\^E'\) can never match"),
        ({"grammars": ["H{0}"]}, r"Regex\('H\{0\}'\) accepts no row"),
        ({"grammars": ["[^HEC]"]}, "accepts no row"),
        ({"grammars": ["H*", "E*"]}, r"Regex\('H\*'\), Regex\('E\*'\) together accept no row"),
    ],
)
def test_a_rule_that_means_nothing_is_refused(rules, message):
    with pytest.raises(ValueError, match=message):
        build(**rules)


def test_forbidding_every_row_leaves_one_state_and_no_arcs():
    for rules in {"forbidden": ["H", "[EC]$"]}, {"forbidden": ["H"], "grammars": ["E*H"], "scored": ["E"]}:
        assert build(**rules).target.tolist() == [[-1]]


@pytest.mark.parametrize("text", ["H{1000000000}", "((H{1000}){1000}){1000}", "H(){1000000000}", "H.{40}E"])
def test_an_expression_past_the_limit_is_named(text, monkeypatch):
    monkeypatch.setattr(limits, "MAX_WORK", limits.MAX_WORK // 20)
    with pytest.raises(ValueError, match=f"of {re.escape(repr(Regex(text)))} is too large"):
        build(scored=["HE", text, "EC"])


def test_a_product_past_the_limit_is_refused():
    with pytest.raises(ValueError, match=r"Regex\('a\.\*a'\).* and 21 more together is too large"):
        build(Alphabet(string.ascii_lowercase), scored=[f"{label}.*{label}" for label in string.ascii_lowercase])


def test_the_limit_does_not_depend_on_what_was_built_before(monkeypatch):
    assert regex_fit(HEC, Regex("E{300}")) == (299, None, False)
    monkeypatch.setattr(limits, "MAX_WORK", 1000)
    with pytest.raises(ValueError, match="too large"):
        regex_fit(HEC, Regex("E{300}"))


@pytest.mark.parametrize(
    ("rules", "states"),
    [
        ({"scored": ["H{2000,}"]}, 2000),
        ({"forbidden": ["(^|[^H])H{1,1999}([^H]|$)"]}, 2001),
        ({"grammars": ["H{2000,}"]}, 2001),
        ({"grammars": ["([^H]|H{200,})*"]}, 201),
        ({"scored": ["[^H]H{15,30}[^H]"]}, 32),
        ({"scored": ["H.{0,40}E"]}, 42),
        ({"scored": ["H.{40,}E"]}, 42),
        ({"scored": [f"[^H]H{{{low + 1},{low + 20}}}[^H]" for low in range(0, 2000, 20)]}, 2002),
    ],
)
def test_long_runs_take_one_state_per_length(rules, states):
    assert len(build(**rules).target) == states


@given(with_labels(lambda n: st.lists(nonempty_expressions(n, 2), min_size=3, max_size=3)))
def test_expressions_that_begin_alike_keep_their_own_matches(case):
    n, (head, body, tail) = case
    counts = ["{1}", "{2}", "{3}", "{2,3}", "{2,}", "{3,5}"]
    check(n, scored=[[f"({head[i]})({body[i]}){count}({tail[i]})" for i in (0, 1)] for count in counts])


def test_expressions_that_are_too_large_together_are_built_one_by_one(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 100)
    machine = build(scored=["H.{4}E", "E.{4}C"], grammars=["H+ E+ C+"])
    assert run(machine, "HEC", "HEEEEEC") == [(), (), (), (), (), (0,), (1,)]


def test_labels_that_no_rule_tells_apart_share_a_class():
    machine = build(Alphabet(1000), scored=["<12> [^3]", r"<9\d\d>+"])
    assert sorted(np.bincount(machine.label_class)) == [1, 1, 100, 898]
    assert run(machine, range(1000), [12, 3, 12, 950]) == [(), (), (), (0, 1)]


def test_a_lexicon_of_ten_thousand_words_is_within_the_limit():
    labels, draw = string.ascii_lowercase + "_", random.Random(0)
    words = ["".join(draw.choices(labels[:-1], k=draw.randint(3, 12))) for _ in range(10_000)]
    machine = build(Alphabet(labels), grammars=[f"(({'|'.join(words)}) _)+"])
    known = set(words)
    for word in words[:300]:
        assert run(machine, labels, f"{word}_{words[-1]}_")
        assert bool(run(machine, labels, f"{word[:-1]}_")) == (word[:-1] in known)
