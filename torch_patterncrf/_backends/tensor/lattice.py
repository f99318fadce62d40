"""The alignments of given tokens with frames that each emit the next token or wait, in tensor operations.

They are the paths through a *lattice*, whose place ``n`` stands for having emitted ``n`` tokens. At each step

    sum[n] = sum[n] * exp(score of waiting at n) + sum[n - 1] * exp(score of emitting token n)

The second term's part of that is the place's *share*. The shares alone then carry a flow of 1 back from the last place,
and a column's marginal is the flow through the moves that read it.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..._circuit import NO_COLUMN
from ..._inputs import Batch, match, pack, packing_of
from ..._language import IGNORE_INDEX
from ..._runtime import finite_or_zero, log_sum
from ..protocol import Alignments, Gradient

_CHUNK_ELEMENTS = 2**22
"""The moves of so many rows and steps are scored at a time, unless the checkpoints would then be larger."""

Sums = tuple[Tensor, Tensor]
"""``[batch, places]`` logarithms, as a whole number and a rest. Those of one step can lie thousands apart, where one
float32 would have too few digits left for a share."""


class Lattice:
    """The scores of a batch's *moves*: move ``2 * n`` waits at place ``n``, and ``2 * n + 1`` emits the next token.

    Args:
        tokens: ``[batch, tokens]`` labels, among which -100 is left out.
    """

    def __init__(self, batch: Batch, tokens: Tensor) -> None:
        self.packing, self._potentials, weight, self._broken = pack(batch)
        given, wait = packing_of(tokens != IGNORE_INDEX), batch.model.num_labels - 1
        self.last_place, self.num_places = given.lengths[:, None], tokens.shape[1] + 1

        # One labelling makes every move once: it waits at each place. What scores at the row's end follows them.
        labels = pad(pad(given.pack(tokens, wait)[..., None], (1, 0), value=wait).flatten(1), (0, 2), value=wait)
        moves = torch.arange(labels.shape[1], device=labels.device)
        matches = match(batch.circuit, labels, moves <= 2 * self.last_place)
        self.refused, self._columns = matches.violation.any(1), matches.column[:, :-1]
        self._closing = 2 * self.last_place + 1
        self._weights = _total(weight[:, None], self._columns)[:, 0]
        # Narrow potentials have a column for each move's label, and for nothing at the row's end.
        narrow = labels.masked_fill(moves >= self._closing, NO_COLUMN)[..., None]
        self._read = self._columns if batch.is_wide() else narrow
        self._is_move = moves < self._closing

    def scores(self, steps: range) -> tuple[Tensor, Tensor]:
        """Return the ``[steps, batch, places]`` scores of waiting at each place, and of emitting the token after it."""
        scores = _total(self._potentials[:, steps.start : steps.stop], self._read) + self._weights[:, None]
        scores = scores.where(self._is_move[:, None], -math.inf).transpose(0, 1)
        return scores[..., ::2], scores[..., 1::2]

    def first_sums(self) -> Tensor:
        """Return the ``[batch, places]`` logarithms before the first step."""
        return pad(self._weights.new_zeros(len(self._weights), 1), (0, self.num_places - 1), value=-math.inf)

    def closed(self, sums: Tensor) -> Tensor:
        """Return the ``[batch]`` totals, given the ``[batch, places]`` logarithms after each row's last step."""
        total = sums.gather(1, self.last_place) + self._weights.gather(1, self._closing)
        if self._potentials.shape[1]:
            step = (self.packing.lengths - 1).clamp(min=0)[:, None, None]
            last = self._potentials.gather(1, step.expand(-1, -1, self._potentials.shape[2]))
            total = total + _total(last, self._read)[:, 0].gather(1, self._closing)
        return total[:, 0].masked_fill(self.refused, -math.inf).masked_fill(self._broken, math.nan)

    def subtract(self, gradient: Gradient, steps: range, flows: Tensor) -> None:
        """Take the ``[batch, steps, moves]`` flows of some steps, and that of the rows' ends, off a gradient."""
        ends = torch.arange(steps.start, steps.stop, device=flows.device) == self.packing.lengths[:, None] - 1
        flows = flows.scatter(2, self._closing[:, None].expand(-1, len(steps), 1), (ends * flows.sum(2))[..., None])
        position, chunk = self.packing.position, slice(steps.start, steps.stop)
        marginals = _by_column(flows, self._read, gradient.potentials.shape[2])
        if position is None:
            gradient.potentials[:, chunk] -= marginals
        else:
            gradient.potentials.scatter_add_(1, position[:, chunk, None].expand_as(marginals), -marginals)
        gradient.weight.sub_(_by_column(flows.sum(1, keepdim=True), self._columns, gradient.weight.shape[1])[:, 0])


def _total(scores: Tensor, columns: Tensor) -> Tensor:
    """Sum ``[batch, steps, columns]`` scores over ``[batch, moves, n]`` sets, to ``[batch, steps, moves]``."""
    total = scores.new_zeros(*scores.shape[:2], columns.shape[1])
    for column in columns[:, None].unbind(3):
        total = total + scores.gather(2, column.clamp(min=0).expand_as(total)).where(column != NO_COLUMN, 0)
    return total


def _by_column(flows: Tensor, columns: Tensor, width: int) -> Tensor:
    """The transpose of :func:`_total`."""
    total = flows.new_zeros(*flows.shape[:2], width)
    for column in columns[:, None].unbind(3):
        total.scatter_add_(2, column.clamp(min=0).expand_as(flows), flows.where(column != NO_COLUMN, 0))
    return total


def _from_before(values: Tensor, fill: float) -> Tensor:
    """Return for each of the ``[batch, places]`` the value of the place before it."""
    return pad(values[:, :-1], (1, 0), value=fill)


def _advance(lattice: Lattice, steps: range, sums: Sums, best: bool) -> tuple[Sums, list[Tensor]]:
    """Run some steps, and return the sums after them and each one's ``[batch, places]`` shares."""
    (whole, rest), shares = sums, []
    kept = lattice.packing.kept[:, steps.start : steps.stop, None].transpose(0, 1)
    waits, emits = lattice.scores(steps)
    # Past its end, a row waits at no cost.
    for wait, emit in zip(waits.where(kept, 0), emits.where(kept, -math.inf), strict=True):
        stays, moves, moved_whole = rest + wait, _from_before(rest + emit, -math.inf), _from_before(whole, 0)
        lead = ((moved_whole - whole) + (moves - stays)).nan_to_num_(-math.inf, math.inf, -math.inf)
        leads = lead > 0
        shares.append(leads.to(lead.dtype) if best else lead.sigmoid())
        rest = moves.where(leads, stays) + (0 if best else softplus(-lead.abs()))
        carried = finite_or_zero(rest.round())
        whole, rest = moved_whole.where(leads, whole) + carried, rest - carried
    return (whole, rest), shares


def alignments(batch: Batch, tokens: Tensor, best: bool, gradient: Gradient | None) -> Alignments:
    """See ``Backend.alignments``. The loops over time never wait for a value from the device."""
    lattice = Lattice(batch, tokens)
    rows, time, _ = batch.potentials.shape
    size = max(
        1, _CHUNK_ELEMENTS // max(1, rows * (2 * lattice.num_places + batch.potentials.shape[2])), math.isqrt(time)
    )
    chunks = [range(start, min(start + size, time)) for start in range(0, time, size)]
    shares: list[Tensor] = []
    rest, checkpoints = lattice.first_sums(), []
    sums = torch.zeros_like(rest), rest
    for steps in chunks:
        checkpoints.append(sums)
        sums, shares = _advance(lattice, steps, sums, best)
    total = lattice.closed(sums[0] + sums[1])
    if gradient is None and not best:
        return Alignments(total, None)

    flow = torch.zeros_like(rest).scatter_(1, lattice.last_place, total.isfinite().to(rest.dtype)[:, None])
    step_of_token = torch.zeros_like(tokens)
    for steps, before in zip(reversed(chunks), reversed(checkpoints), strict=True):
        flows = []
        for share in reversed(shares if steps is chunks[-1] else _advance(lattice, steps, before, best)[1]):
            moved = flow * share
            flows.append(torch.stack([flow - moved, pad(moved[:, 1:], (0, 1))], 2))
            flow = flows[-1].sum(2)
        by_move = torch.stack(flows[::-1], 1) * lattice.packing.kept[:, steps.start : steps.stop, None, None]
        if gradient is not None:
            lattice.subtract(gradient, steps, by_move.flatten(2))
        if best:
            emitted, step = by_move[:, :, :-1, 1].max(1)
            step_of_token = (step + steps.start).where(emitted > 0, step_of_token)
    position = lattice.packing.position
    frames = step_of_token if position is None or not time else position.gather(1, step_of_token)
    return Alignments(total, frames if best else None)


def log_alignments(batch: Batch, tokens: Tensor) -> Tensor:
    """Return the ``[batch]`` totals in operations that autograd can follow, for derivatives beyond the first."""
    lattice = Lattice(batch, tokens)
    sums, kept = lattice.first_sums(), lattice.packing.kept
    for wait, emit, has_step in zip(*lattice.scores(range(kept.shape[1])), kept[..., None].unbind(1), strict=True):
        sums = log_sum(torch.stack([sums + wait, _from_before(sums + emit, -math.inf)]), 0).where(has_step, sums)
    return lattice.closed(sums)
