"""Patterns and rules as plain data, which YAML can express and ``torch.load(weights_only=True)`` opens.

An *item* is what the layer takes, or a mapping with one key. The key names a function, which gets the labels and then
the mapping's value: ``{"ngrams": 3}`` stands for ``PatternSet.ngrams(labels, 3)``, and ``{"run_length": {"label": "H",
"at_least": 5}}`` for the function of ``constraints`` with those keywords.
"""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike, fspath
from typing import Any, TypeAlias

import numpy as np

from torch_patterncrf import END, START, Acceptor, PatternSet, Regex, constraints

from .errors import InputError

# These are written for jsonargparse, which takes the first type of a union that fits. They name no type of item: it
# checks the items of a typed list in quadratic time, and under Any it would store the label "no" as False.
Patterns: TypeAlias = Mapping | PatternSet
Items: TypeAlias = Iterable
Rules: TypeAlias = str | Mapping | Iterable | Regex | Acceptor | None

_ANCHORS = {"START": START, "END": END}
_FUNCTIONS: dict[str, Callable[..., Iterable[Any]]] = {
    "regex": lambda labels, text: [Regex(text)],
    "acceptor": lambda labels, **parts: [Acceptor(**parts)],
    "ngrams": lambda labels, max_length: list(PatternSet.ngrams(labels, max_length))[len(labels) :],
    "linear_chain": lambda labels: list(PatternSet.linear_chain(labels))[len(labels) :],
    "tagging_scheme": constraints.tagging_scheme,
    "min_run_length": constraints.min_run_length,
    "max_run_length": constraints.max_run_length,
    "run_length": constraints.run_length,
    "run_length_bins": constraints.run_length_bins,
}


def _called(item: Mapping[str, Any], labels: Sequence[Any]) -> Iterable[Any]:
    """The patterns or rules that a mapping with one key stands for."""
    if len(item) != 1 or (name := next(iter(item))) not in _FUNCTIONS:
        raise InputError(f"expected a mapping with one of the keys {', '.join(_FUNCTIONS)}, got {item!r:.100}")
    value = item[name]
    try:
        if isinstance(value, Mapping):
            return _FUNCTIONS[name](labels, **value)
        return _FUNCTIONS[name](labels, *([] if value is None else [value]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{item!r:.100}: {error}") from None


def _symbol(symbol: Any) -> Any:
    if not isinstance(symbol, Mapping):
        return symbol
    if symbol not in [{"anchor": name} for name in _ANCHORS]:
        raise InputError(f"expected a label, {{anchor: START}} or {{anchor: END}} in a pattern, got {symbol!r:.100}")
    return _ANCHORS[symbol["anchor"]]


def expand(items: Any, labels: Sequence[Any]) -> Any:
    """The argument ``forbidden`` or ``grammar`` as the layer takes it, with each mapping replaced by its meaning."""
    if isinstance(items, Mapping):
        items = [items]
    if isinstance(items, str | set | frozenset) or not isinstance(items, Iterable):
        return items
    found: list[Any] = []
    for item in items:
        if isinstance(item, Mapping):
            found += _called(item, labels)
        else:
            found.append([*map(_symbol, item)] if isinstance(item, list) else item)
    # The layer warns about a bare tuple of single labels, so a tuple must reach it as one.
    return tuple(found) if isinstance(items, tuple) else found


def pattern_set(patterns: Patterns) -> PatternSet:
    """The set itself, or that of ``{"labels": [...], "longer": [items]}``, or of what ``PatternSet.to_dict`` gave."""
    if not isinstance(patterns, Mapping):
        return patterns
    if "version" in patterns:
        return PatternSet.from_dict(patterns)
    if "labels" not in patterns or patterns.keys() - {"labels", "longer"}:
        raise InputError(f"patterns takes the key 'labels', and optionally 'longer'; got {list(patterns)}")
    given = patterns["labels"]
    if isinstance(given, list) and not all(type(label) in (str, int) for label in given):
        raise InputError(f"labels must be names or integers, got {given!r:.100}; in YAML, quote such names as 'no'")
    labels = PatternSet(given).labels
    longer = expand(patterns.get("longer") or [], labels)
    if isinstance(longer, str):
        raise InputError(f"'longer' takes a list, got {longer!r:.100}")
    # Items may overlap, as linear_chain and ngrams do.
    return PatternSet(labels, dict.fromkeys(tuple(item) if isinstance(item, list) else item for item in longer))


def plain(value: Any) -> Any:
    """The value as numbers, strings, lists and dicts, in a form that the functions above read back.

    Raises:
        TypeError: If it holds anything else, such as a module or a function.
    """
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, PatternSet):
        return value.to_dict()
    if isinstance(value, Regex):
        return {"regex": value.text}
    if isinstance(value, Acceptor):
        return {"acceptor": plain({"arcs": value.arcs, "start": value.start, "final": value.final})}
    if value is START or value is END:
        return {"anchor": "START" if value is START else "END"}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain(vars(value))
    if isinstance(value, Mapping):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    raise TypeError(f"a {type(value).__name__} is not plain data")
