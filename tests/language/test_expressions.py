"""The syntax of expressions, and the labels that their names stand for."""

import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf._circuit.rules import rule_machine
from torch_patterncrf._language.expressions import Regex
from torch_patterncrf._language.names import literal
from torch_patterncrf._language.words import Alphabet

LABELS = ["a", "b", "-", "]", ".", " ", "", "B-PER", "I-PER", "<pad>", "[CLS]", "PRP$", "PRP", "a b", "a>b", 3, 12]


def meant(text, labels=LABELS):
    """The labels that are a whole row of the grammar."""
    machine = rule_machine(Alphabet(labels), {}, [], [Regex(text)])
    targets = machine.target[0, machine.label_class]
    return [label for label, to in zip(labels, targets, strict=True) if to >= 0 and machine.closing[to] >= 0]


def test_a_regex_is_a_value():
    regex = Regex("a+ b")
    assert regex == Regex("a+ b") == pickle.loads(pickle.dumps(regex))
    assert len({regex, Regex("a+ b"), Regex("a+b"), "a+ b"}) == 3
    assert (regex.text, repr(regex)) == ("a+ b", "Regex('a+ b')")
    with pytest.raises(AttributeError):
        regex.text = "b"
    with pytest.raises(TypeError, match="string, got bytes"):
        Regex(b"a")


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("3|<12>", [3, 12]),
        ("<.-PER>", ["B-PER", "I-PER"]),
        ("< B-PER >", ["B-PER"]),
        ("<PRP$>", ["PRP$"]),
        ("<[CLS]>|<.>", [".", "[CLS]"]),
        (r"\.|\ |<>", [".", " ", ""]),
        ("<<pad>>", ["<pad>"]),
        (r"<a\>b>|<a b>", ["a b", "a>b"]),
        (r"<\d+>", [3, 12]),
        ("[a-z 0-9]", ["a", "b", 3]),
        ("[]a-]", ["a", "-", "]"]),
        ("[<B-.*> . b]", ["b", ".", "B-PER"]),
        ("[^<..+> <.?>] | a { 1 , 2 } ?", ["a"]),
        ("(" * 100 + "a" + "|b.)+" * 100, ["a"]),
    ],
)
def test_names_stand_for_labels(text, labels):
    assert meant(text) == labels


@given(
    st.lists(st.text("ab\\<>.[]^-$ \n", max_size=3) | st.text(max_size=3) | st.integers(), min_size=1, unique_by=str)
)
def test_any_label_can_be_written(labels):
    for label in labels[:3]:
        assert meant(literal(label), labels) == meant(f"[{literal(label)}{literal(label)}]", labels) == [label]


@pytest.mark.parametrize(
    ("text", "position", "problem"),
    [
        ("a(b", 1, "never closed"),
        ("ab)", 2, "unbalanced"),
        ("a[b", 1, "never closed"),
        ("a<b", 1, "never closed"),
        ("a|*", 2, "must follow"),
        ("a**", 2, "must follow"),
        ("^*", 1, "must follow"),
        ("a{x}", 1, "expected {m}"),
        ("a{3,2}", 1, "greater"),
        ("a{" + "9" * 5000 + "}", 1, "too large"),
        ("[b-a]", 1, "range"),
        ("a\\", 1, "nothing to escape"),
        (r"(a)\1", 3, "back-references"),
        ("a(?=b)", 1, "look-around"),
        ("(?<!a)b", 0, "look-around"),
        ("(?P<x>a)", 0, "named groups"),
        ("(?i)a", 0, "flags"),
        ("a++", 2, "possessive"),
        (r"a\d", 1, r"escape \d"),
        ("(" * 10_000 + "a" + ")" * 10_000, 100, "nested too deep"),
        ("a" * 500_001, 500_000, "too long"),
        ("a z{0}", 2, "unknown label 'z'"),
        ("[ax-z]", 2, "holds no label"),
        ("a [b<X.*>]", 4, "matches no label"),
        ("<pad>", 0, "is written <<pad>>"),
        ("a<(>", 1, "neither a label nor"),
        ("<" + "(" * 5000 + ")" * 5000 + ">", 0, "neither a label nor"),
        ("<((.*)*)*x>", 0, "too long to match"),
        ("<(){1000000000}>", 0, "too long to match"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_pointed_at(text, position, problem):
    with pytest.raises(ValueError, match=f"at position {position} ") as error:
        meant(text)
    message, shown, caret = str(error.value).splitlines()
    assert problem in message
    assert shown[caret.index("^")] == text[position]


def test_a_name_of_two_labels_is_refused():
    with pytest.raises(ValueError, match="both an integer and a string"):
        meant("1", [1, "1"])


@given(st.lists(st.text() | st.text("ab3.[]^$|()?:*+{},<>\\- 12", max_size=10), min_size=5, max_size=5))
def test_any_text_gives_a_machine_or_a_value_error(texts):
    for text in texts:
        for attempt in text, f"<{text}>", f"[{text}]":
            try:
                machine = rule_machine(Alphabet(LABELS), {0: Regex(attempt)}, [], [])
            except ValueError as error:
                assert "at position" in str(error) or "Regex(" in str(error)
            else:
                assert machine.outputs == [(), (0,)]
