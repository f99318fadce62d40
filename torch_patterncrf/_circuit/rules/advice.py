"""What to tell a user whose rules are too large."""

from __future__ import annotations

from collections.abc import Sequence

from ..._language import Acceptor, Expression, Regex, as_run, leaves, tree_of
from .machine import Cause
from .thompson import unrolled_size

_MANY_RULES = 100
_GAP = (
    "A gap of fixed length after something that may recur, as in 'A.{20}B', doubles the states with each label; "
    "shorten it, or write 'A.{0,20}B' or 'A[^A]{20}B'"
)


def advice_for(rules: Sequence[Expression | Acceptor], cause: Cause) -> str:
    """The way out for some rules, without the last full stop."""
    trees = [tree_of(rule) for rule in rules if isinstance(rule, Expression)]
    if cause is Cause.PRODUCT:
        return "The states of rules that each remember something, as 'A.*B' does, multiply; use fewer such rules"
    if cause is Cause.SUBSETS and not trees:
        return "A row can be in too many sets of its states; let fewer arcs leave one state with the same label"
    if cause is Cause.SUBSETS:
        return _GAP if len(rules) == 1 else f"{_GAP}. Each further rule with a '.*' inside doubles them too"
    if len(trees) > _MANY_RULES:
        mostly_bins = 2 * sum(isinstance(rule, Regex) and bool(as_run(rule.text)) for rule in rules) > len(rules)
        return "Give the lengths fewer and wider bins" if mostly_bins else "Use fewer expressions, or shorter ones"
    if not trees:
        return "Use fewer states and arcs"
    if sum(map(unrolled_size, trees)) < 2 * sum(1 for tree in trees for _ in leaves(tree)):
        return "Use shorter expressions, or ones with fewer alternatives"
    if cause is Cause.VOCABULARY:
        return "A repeat with a count needs a state for each count and label, so write [A-Z0-9]{8} and not .{8}"
    return "A repeat with a count needs a state for each count; use smaller counts, or + in their place"
