"""The form that Algorithms 4 and 5 share: one step from the messages M_{s-1} to the messages M_s.

Both visit some words alpha = (member of Pi) + (label) of the paper's extended set Pi-hat. Each visit is an *arc*:
it multiplies phi(alpha) by a bracket, which is a sum of earlier messages. The paper then passes the product up the
tree until it meets a member of Pi. Here it is added to that member directly, which takes as many additions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor

from ..._circuit.trie import Indices
from ...semirings import Semiring
from .additions import Sums, evaluate, sums_by_group
from .trees import SubsetTree


class Step(NamedTuple):
    """Arrays when built, and tensors after ``on_device``."""

    brackets: Sums
    """From the messages to the bracket of each arc."""
    arc_node: Any
    """``[arcs]``: the longest prefix that ends the arc's word. The two have the same phi."""
    arrivals: Sums
    """From the arcs' products to the next messages."""


def make_step(tree: SubsetTree, brackets: Sums, arc_node: Indices) -> Step:
    """The step whose messages belong to the members of ``tree``."""
    return Step(brackets, arc_node, sums_by_group(tree.nearest[arc_node], len(tree.nodes)))


def advance(step: Step, semiring: Semiring, zero: Tensor, messages: Tensor, phi: Tensor) -> Tensor:
    """The next ``[members, batch, ...]`` messages, given ``[prefixes, batch, ...]`` values of phi."""
    brackets = evaluate(step.brackets, semiring.add, zero, messages)
    products = semiring.multiply(phi.index_select(0, step.arc_node), brackets)
    return evaluate(step.arrivals, semiring.add, zero, products)
