"""What a kernel's arguments are. Pointers and vectors exist only in compiled code; here they are named and typed."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

Item = TypeVar("Item")


class Route(NamedTuple):
    """What a kernel is compiled for. Compiled code reads it from any record, and its branches fold away."""

    semiring: str = "scaled"
    """``scaled`` probabilities, which are fast and limited in range; their ``log``; or the ``max`` of scores."""
    width: int = 1
    """The rows that run together, one in each lane."""
    double: bool = False
    double_inputs: bool = False
    wide: bool = False
    """Whether longer patterns have potentials, so that the arcs' weights vary by step and lane."""
    dual: bool = False
    """Whether each number carries its derivative along a direction."""
    spans: bool = False
    listing: bool = False
    """Whether a walk needs every move, to draw one or to rank them, and not only the best."""

    @property
    def varying(self) -> bool:
        """Whether the arcs' weights differ between lanes."""
        return self.wide or self.dual

    @property
    def dense(self) -> bool:
        """Whether the tables may have a block."""
        return not self.varying and self.semiring != "log"

    @property
    def counts(self) -> bool:
        """Whether the flows through the arcs are of any use."""
        return not (self.maximal or self.spans)

    @property
    def scaled(self) -> bool:
        return self.semiring == "scaled"

    @property
    def maximal(self) -> bool:
        return self.semiring == "max"


class Lanes:
    """One float for each lane, in the route's precision. Its operators also take numbers."""

    __add__: Callable[..., Lanes]
    __sub__: Callable[..., Lanes]
    __mul__: Callable[..., Lanes]
    __lt__: Callable[..., Lanes]
    __gt__: Callable[..., Lanes]
    __getitem__: Callable[..., float]


class Pointer(Generic[Item]):
    """Unchecked: ``p[i]`` is an item."""

    __getitem__: Callable[..., Item]
    __setitem__: Callable[..., None]


class Vectors(Pointer[Any]):
    """``p[i]`` is one :class:`Lanes`, ``p[i, lane]`` one float and ``p + i`` a later pointer."""

    __add__: Callable[..., Vectors]


Bytes = Annotated[Pointer[int], "uint8"]
Int32s = Annotated[Pointer[int], "int32"]
Int64s = Annotated[Pointer[int], "int64"]
Uint64s = Annotated[Pointer[Any], "uint64"]
Doubles = Annotated[Pointer[float], "float64"]
Floats = Annotated[Pointer[float], "the potentials' dtype"]
Scalars = Annotated[Pointer[float], "the route's precision"]


class Record:
    """A C struct with a 64-bit word for each annotation of a subclass: an ``int``, a pointer or another record.

    A pointer is given as a contiguous tensor or array, which the record keeps alive. What is left out is 0.
    Kernels never write to a record, and ``record[i]`` is a later one of :meth:`several`.
    """

    route: Route
    _offsets: ClassVar[dict[str, int]]
    __getitem__: Callable[..., Any]

    def __init_subclass__(cls) -> None:
        cls._offsets = {name: offset for offset, name in enumerate(cls.__annotations__)}
        for name in cls._offsets:
            setattr(cls, name, 0)

    def __init__(self, **fields: Any) -> None:
        offsets, words = self._offsets, array("q", bytes(8 * len(self._offsets)))
        for name, value in fields.items():
            words[offsets[name]] = value if type(value) is int else _WORDS.get(type(value), _word)(value)
        self.__dict__ = fields
        self._words = words
        self.address: int = words.buffer_info()[0]

    @classmethod
    def several(cls, records: Sequence[Record]) -> Any:
        """The records in a row."""
        first = cls()
        first._words = array("q", b"".join(record._words.tobytes() for record in records))
        first.address, first.__dict__["records"] = first._words.buffer_info()[0], records
        return first


def _word(value: Record | Tensor) -> int:
    return value.address if isinstance(value, Record) else value.data_ptr()


_WORDS: dict[type, Callable[[Any], int]] = {bool: int, type(None): bool, Tensor: Tensor.data_ptr}
_WORDS[np.ndarray] = lambda values: values.ctypes.data
