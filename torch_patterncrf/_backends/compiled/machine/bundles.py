"""Four neighbouring sums as one long vector, so that a row which runs alone still fills a SIMD register.

A :class:`Bundle` has the lanes of its first *member*, then those of the second, and so on. Every operation on vectors
takes bundles too, but not together with a :class:`Lanes`, which must be :func:`repeated` first. Where one member
already fills a register, LLVM splits the bundle up again.

Bounds:
    Each function that takes a ``start`` touches the four items from there on, of ``indices`` if it has those and
    otherwise of its buffer.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import inline
from .simd import INT64, VectorType, concatenated, emitter, lanes_of
from .types import BUNDLE, Bundle, Lanes


def _bundle_of(vector: VectorType) -> VectorType:
    return VectorType(vector.route._replace(width=BUNDLE * vector.route.width), vector.dtype)


def _members(builder: Any, bundle: Any, kind: VectorType) -> list[Any]:
    """The four vectors of an LLVM bundle. Of pairs, a bundle has all the first parts before all the second."""
    width, parts = kind.route.width // BUNDLE, range(1 + kind.route.paired)
    starts = ([(part * BUNDLE + member) * width for part in parts] for member in range(BUNDLE))
    return [lanes_of(builder, bundle, [start + lane for start in own for lane in range(width)]) for own in starts]


def _addresses(builder: Any, buffer: Any, start: Any, indices: Any = None) -> list[Any]:
    """Those of four items from ``start`` on, or of the items that ``indices`` names from there on."""
    items = [builder.add(start, INT64(member)) for member in range(BUNDLE)]
    if indices is not None:
        items = [builder.sext(builder.load(builder.gep(indices, [item])), INT64) for item in items]
    return [builder.gep(buffer, [item]) for item in items]


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    members = [builder.load(address, align=4) for address in _addresses(builder, *values)]
    return concatenated(builder, members, signature.return_type.route)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> None:
    members = _members(builder, values[0], signature.args[0])
    for member, address in zip(members, _addresses(builder, *values[1:]), strict=True):
        builder.store(member, address, align=4)


@intrinsic
def load_bundle(typer: Any, vectors: Any, start: Any) -> Any:
    """The bundle of ``vectors[start + member]``."""
    return _bundle_of(vectors.vector)(vectors, types.int64), _load


@intrinsic
def gather(typer: Any, vectors: Any, start: Any, indices: Any) -> Any:
    """The bundle of ``vectors[indices[start + member]]``."""
    return _bundle_of(vectors.vector)(vectors, types.int64, indices), _load


@intrinsic
def store_bundle(typer: Any, bundle: Any, vectors: Any, start: Any) -> Any:
    """Write the members to ``vectors[start + member]``."""
    return types.none(bundle, vectors, types.int64), _store


@intrinsic
def scatter(typer: Any, bundle: Any, vectors: Any, start: Any, indices: Any) -> Any:
    """Write the members to ``vectors[indices[start + member]]``."""
    return types.none(bundle, vectors, types.int64, indices), _store


@intrinsic
def shared_bundle(typer: Any, record: Any, first: Any, second: Any, start: Any) -> Any:
    """The bundle with ``first[start + member]`` in each lane of a member. Pairs take ``second`` as their other part."""
    vector = VectorType(record.route)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit, route = emitter(context, builder, vector), record.route
        parts = [_addresses(builder, part, values[3]) for part in values[1 : 2 + route.paired]]
        members = [[emit.spread(builder.load(address)) for address in own] for own in zip(*parts, strict=True)]
        return concatenated(builder, [emit.pair(own[0], own[-1]) for own in members], route)

    return _bundle_of(vector)(record, first, second, types.int64), lower


@intrinsic
def bundled(typer: Any, vectors: Any) -> Any:
    """The bundle of a tuple of four vectors."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return concatenated(builder, cgutils.unpack_tuple(builder, values[0]), vectors.dtype.route)

    return _bundle_of(vectors.dtype)(vectors), lower


@inline
def repeated(vector: Lanes) -> Bundle:
    """The bundle whose members are all this vector."""
    return bundled((vector, vector, vector, vector))


@intrinsic
def members(typer: Any, bundle: Any) -> Any:
    """The four vectors of a bundle."""
    result = types.UniTuple(VectorType(bundle.route._replace(width=bundle.route.width // BUNDLE)), BUNDLE)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_tuple(builder, result, _members(builder, values[0], bundle))

    return result(bundle), lower
