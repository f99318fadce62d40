"""Hypothesis strategies for rules over the labels "abc"[:n], and what Python's re says of them."""

import re
from functools import cache

from hypothesis import strategies as st

QUANTIFIERS = ["*", "+", "?", "{2}", "{0}", "{2,}", "{3,}", "{1,2}", "{0,3}", "{2,4}", "{,2}", "+?", "{1,2}?"]


@cache
def expressions(num_labels, max_leaves=6):
    """Pairs (our text, the text for re). They may match the empty stretch, or nothing."""
    labels = "abc"[:num_labels]
    last = labels[-1]
    plain = [*labels, *labels, ".", f"[a{last}]", f"[a-{last}]", *(f"[^{label}]" for label in labels)]
    atoms = [(text, text) for text in plain] + [(f"<{last}>", last), ("<a|b>", "[ab]"), ("[^ <a>]", "[^a]")]
    leaves = st.sampled_from([*atoms, ("^", "^"), ("$", r"\Z"), ("()", "()")])

    def joined(parts, ours, theirs):
        return ours.join(part[0] for part in parts), theirs.join(part[1] for part in parts)

    def grouped(pair, quantifier=""):
        return f"({pair[0]}){quantifier}", f"(?:{pair[1]}){quantifier}"

    def extend(inner):
        several, quantifiers = st.lists(inner, min_size=2, max_size=3), st.sampled_from(QUANTIFIERS)
        return st.one_of(
            st.builds(joined, several, st.sampled_from(["", " "]), st.just("")),
            st.builds(lambda parts: grouped(joined(parts, "|", "|")), several),
            st.builds(grouped, inner, quantifiers),
            st.builds(lambda atom, mark: (atom[0] + mark, atom[1] + mark), st.sampled_from(atoms), quantifiers),
        )

    tree = st.recursive(leaves, extend, max_leaves=max_leaves)
    return tree | st.builds(lambda first, second: joined([first, second], "|", "|"), tree, tree)


@cache
def nonempty_expressions(num_labels, max_leaves=6):
    """Those that do not match the empty stretch, as scored and forbidden ones must not. They may match nothing."""
    return expressions(num_labels, max_leaves).filter(lambda pair: not re.fullmatch(pair[1], ""))


def acceptors(num_labels):
    """Triples (arcs, start, final), often nondeterministic."""
    states = st.integers(0, 3)
    arcs = st.lists(st.tuples(states, st.sampled_from("abc"[:num_labels]), states), min_size=1, max_size=10)
    return st.tuples(arcs, st.just(0), st.lists(states, min_size=1, max_size=3))


def ends_at(theirs, row, step):
    """Whether some stretch of the string ``row`` that ends at ``step`` matches."""
    return bool(re.search(rf"(?:{theirs})(?=.{{{len(row) - step - 1}}}\Z)", row))


def accepts(acceptor, row):
    """Whether a triple from ``acceptors`` accepts the row."""
    arcs, start, final = acceptor
    states = {start}
    for label in row:
        states = {target for source, read, target in arcs if source in states and read == label}
    return bool(states & set(final))
