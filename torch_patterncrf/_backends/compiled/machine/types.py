"""What a kernel is compiled for, and the types of what it handles.

Vectors and pointers exist only in compiled code. The classes here give them names, for readers and for mypy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple


class Route(NamedTuple):
    """One compiled variant of a kernel.

    Compiled code reads it as ``record.route``. Its fields and properties are constants there, so a branch on one of
    them costs nothing.
    """

    job: str
    """The kind of job: ``sum``, ``curvature``, ``span``, ``decode``, ``rank``, ``sample``, ``lattice`` or
    ``stream``. The kernels that run without vectors before and after a job have ``serial``."""
    semiring: str
    """``scaled`` probabilities, which are fast but limited in range; ``extended`` ones, each of which has an exponent
    of its own; or ``max``, in which a sum of scores is the largest of them."""
    width: int
    """How many rows run together, one in each lane of a vector."""
    double: bool
    """Whether the kernel computes in float64."""
    double_inputs: bool
    """Whether the potentials are float64."""
    wide: bool
    """Whether the potentials have a column for every pattern, and not only for every label."""

    @property
    def scaled(self) -> bool:
        return self.semiring == "scaled"

    @property
    def extended(self) -> bool:
        return self.semiring == "extended"

    @property
    def maximal(self) -> bool:
        return self.semiring == "max"

    @property
    def dual(self) -> bool:
        """Whether each number carries its derivative along a direction."""
        return self.job == "curvature"

    @property
    def paired(self) -> bool:
        """Whether each number has two *parts*, which makes a vector twice as long. See ``pairs.py``."""
        return self.dual or self.extended

    @property
    def has_products(self) -> bool:
        """Whether it is compiled with the block's product. The other routes are never given a block."""
        return not self.wide and not self.extended

    @property
    def walks(self) -> bool:
        """Whether the second pass follows single labellings, instead of summing over all of them."""
        return self.job in ("decode", "rank", "sample")

    @property
    def lists_moves(self) -> bool:
        """Whether a walk needs every move out of a state, and not only the best."""
        return self.job in ("rank", "sample")

    @property
    def has_flows(self) -> bool:
        """Whether the second pass adds up the probability of passing through each arc."""
        return self.job in ("sum", "curvature") and not self.maximal

    @property
    def vector_bytes(self) -> int:
        """The size of one :class:`Lanes`."""
        return self.width * (2 if self.paired else 1) * (8 if self.double else 4)


class Lanes:
    """A vector: one float for each lane, in the route's precision. Its operators also take plain numbers."""

    __add__: Callable[..., Lanes]
    __sub__: Callable[..., Lanes]
    __mul__: Callable[..., Lanes]
    __lt__: Callable[..., Lanes]
    __gt__: Callable[..., Lanes]
    __getitem__: Callable[..., float]


BUNDLE = 4
"""So many sums run side by side. A loop over one short sum would cost more than its work."""

Bundle = Lanes
"""That many vectors as one: see ``bundles.py``."""


class Pointer:
    """A buffer as a kernel sees it. No index is checked, and a negative one does not count from the end.

    With one axis, ``buffer[i]`` is an item. With more, ``buffer[i]`` is a buffer with one axis fewer, so an item is
    ``buffer[i][j]``. The attributes below exist only for buffers with several axes.
    """

    __getitem__: Callable[..., Any]
    __setitem__: Callable[..., None]
    shape: tuple[int, ...]
    size: int
    """The number of items."""
    flat: Any
    """The same memory with one axis."""
    by_cell: Any
    """The same memory with its first two axes joined: ``[rows, time, columns]`` as ``[cells, columns]``."""


class Vectors(Pointer):
    """A buffer whose items are :class:`Lanes`.

    With one axis, ``buffer[i, lane]`` is one float of item ``i``, and ``buffer + i`` is the part from item ``i`` on.
    """

    __add__: Callable[..., Vectors]


Flags = Annotated[Pointer, "bool"]
Int32s = Annotated[Pointer, "int32"]
Int64s = Annotated[Pointer, "int64"]
Doubles = Annotated[Pointer, "float64"]
Floats = Annotated[Pointer, "the potentials' dtype"]
Scalars = Annotated[Pointer, "the route's precision"]


def item_dtype(kind: Any, route: Route | None) -> str:
    """The name of the dtype of one of the buffer types above. For ``Vectors`` it is the dtype of a lane."""
    name: str = "the route's precision" if kind is Vectors else kind.__metadata__[0]
    if not name.startswith("the "):
        return name
    assert route is not None
    double = route.double if name == "the route's precision" else route.double_inputs
    return "float64" if double else "float32"
