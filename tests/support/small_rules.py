"""Small layers over the labels a, b and c, and what they mean, by Python's re and by listing every row."""

import functools
import itertools
import math
import re

import torch

from torch_patterncrf import END, START, Acceptor, PatternCRF, PatternSet, Regex, constraints

LABELS = "abc"
SCORED = {
    "chain": PatternSet.linear_chain(LABELS),
    "words": PatternSet(LABELS, ["ab", "aab", "abca", (START, "a", "b"), ("b", "c", END), (START, "c", END)]),
    "expressions": PatternSet(
        LABELS,
        ["ba", Regex("^a|cb"), Regex("a+b$"), Regex("ab*c"), *constraints.run_length_bins(LABELS, "b", [1, 3])],
    ),
}
# Each has the layer's arguments, and an expression of Python's for the whole rows that they allow.
RULES = {
    "none": ({}, ".*"),
    "words": ({"forbidden": ["ba", "ccc"]}, "(?!.*(ba|ccc)).*"),
    "anchors": ({"forbidden": [(START, "b"), ("a", END), "ab", "cb"]}, "(?!b)(?!.*(a$|ab|cb)).*"),
    "dead end": ({"forbidden": ["cba", "cbb", "cbc", ("c", "b", END)]}, "(?!.*cb).*"),
    "expression": ({"forbidden": [Regex("ab+a|^c|bb$")]}, "(?!c)(?!.*(ab+a|bb$)).*"),
    "runs": ({"forbidden": constraints.run_length(LABELS, "a", at_least=3, at_most=4)}, "(a{3,4}(?!a)|[bc])*"),
    "run words": ({"forbidden": constraints.min_run_length(LABELS, "b", 3)}, "(b{3,}|[ac])*"),
    "grammar": ({"grammar": "a (bc)+ a?"}, "a(bc)+a?"),
    "branches": ({"grammar": "a[ac]* | b[bc]*"}, "a[ac]*|b[bc]*"),
    "together": ({"grammar": ["(..)+", ".*c"], "forbidden": ["cc"]}, "(?=(..)+$)(?!.*cc).*c"),
    "acceptor": (
        {"grammar": Acceptor([(0, "a", 1), (1, "b", 2), (2, "c", 0), (2, "b", 2), (1, "a", 3)], 0, [0])},
        "(ab+c)*",
    ),
}
_MARGINS = ["".join(row) for length in range(4) for row in itertools.product(LABELS, repeat=length)]
"""Under these rules, three labels on each side complete whatever can be completed."""


def layer(scored, rules, **options):
    crf = PatternCRF(SCORED[scored], **RULES[rules][0], **options, dtype=torch.float64)
    torch.nn.init.normal_(crf.weight)
    return crf


@functools.cache
def allowed_rows(rules, length, open_start=False, open_end=False):
    whole = re.compile(RULES[rules][1]).fullmatch
    margins = list(itertools.product(_MARGINS if open_start else [""], _MARGINS if open_end else [""]))
    rows = map("".join, itertools.product(LABELS, repeat=length))
    return [row for row in rows if any(whole(before + row + after) for before, after in margins)]


@functools.cache
def matches(scored, row, has_start=True, has_end=True):
    """The pairs (position, column) that a row reads."""
    found = []
    for column, pattern in enumerate(SCORED[scored]):
        text = (
            pattern.text if isinstance(pattern, Regex) else "".join({START: "^", END: "$"}.get(a, a) for a in pattern)
        )
        text = text.replace(" ", "")
        text = text if has_start else re.sub(r"(?<!\[)\^", "(?!)", text)
        for stop in range(1, len(row) + 1):
            own = text if has_end and stop == len(row) else text.replace("$", "(?!)")
            found += [(stop - 1, column)] * bool(re.search(f"(?:{own})\\Z", row[:stop]))
    return found


def score(scored, row, potentials, weight, **ends):
    """``potentials`` is a list of lists, narrow or wide."""
    cells = matches(scored, row, **ends)
    return sum(weight[k] + (potentials[t][k] if k < len(potentials[t]) else 0) for t, k in cells)


def log_sum(scores):
    peak = max(scores)
    return peak + math.log(sum(math.exp(value - peak) for value in scores))


def spelled(tags):
    return "".join(LABELS[tag] for tag in tags.tolist())


def numbered(row):
    return torch.tensor([LABELS.index(label) for label in row])
