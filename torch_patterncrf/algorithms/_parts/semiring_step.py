"""The form that Algorithms 4 and 5 share: one step from the messages M_{s-1} to the messages M_s.

Both visit some words alpha of the paper's extended set Pi-hat, each of which is a member of Pi followed by a label.
Each visit is an *arc*: it multiplies phi(alpha) by a *bracket*, which is a sum of earlier messages. The paper then
passes the product up the suffix tree until it meets a member of Pi. Here it is added to that member directly, which
takes as many additions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from ..._circuit import Indices
from ...semirings import Semiring
from .additions import Sums, evaluate, sums_by_output
from .trees import SubsetTree


class Step(NamedTuple):
    """The tables of one step. They are arrays when built, and tensors after ``on_device``."""

    brackets: Sums
    """The additions that lead from the messages to the bracket of each arc."""
    arc_node: Any
    """``[arcs]``: the longest prefix that ends the arc's word. The two have the same phi."""
    arrivals: Sums
    """The additions that lead from the arcs' products to the next messages."""


def make_step(tree: SubsetTree, brackets: Sums, arc_node: Indices) -> Step:
    """Complete a step's tables, by sending each arc to the longest member of ``tree`` that ends the arc's word."""
    return Step(brackets, arc_node, sums_by_output(tree.nearest[arc_node], len(tree.nodes)))


def advance(step: Step, semiring: Semiring, zero: Tensor, messages: Tensor, phi: Tensor) -> Tensor:
    """Return the next ``[members, batch, ...]`` messages, from the last ones and ``[prefixes, batch, ...]`` phi."""
    brackets = evaluate(step.brackets, semiring.add, zero, messages)
    products = semiring.multiply(phi.index_select(0, step.arc_node), brackets)
    return evaluate(step.arrivals, semiring.add, zero, products)
