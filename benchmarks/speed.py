"""Us against the peers."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_patterncrf import PatternSet, compat

from . import peers
from .timing import ROUNDS, Call, figure, in_turns, milliseconds, print_table
from .workloads import LABELS, TIME, Sequences, frequent, inputs, layer, training_step, uniform


class Race(NamedTuple):
    work: str
    peer: str
    our_seconds: float
    their_seconds: float

    @property
    def ratio(self) -> float:
        return self.their_seconds / self.our_seconds


def _race(work: str, peer: str, ours: Call, theirs: Call, *, rounds: int = ROUNDS) -> Race:
    return Race(work, peer, *in_turns(ours, theirs, rounds=rounds))


def _chains() -> Iterator[Race]:
    for count in LABELS, 45:
        chain, batch, name = layer(PatternSet.linear_chain(count)), inputs(count), f"Chain, {count} labels"
        peer = peers.pytorch_crf(chain, *batch)
        step, their_step = training_step(chain, *batch), training_step(peer, *batch)
        yield _race(f"{name}: training", "pytorch-crf", step, their_step)
        yield _race(f"{name}: `decode`", "pytorch-crf", *(partial(crf.decode, batch[0]) for crf in (chain, peer)))
        if count == LABELS:
            single = batch[0][:1].detach()
            yield _race(
                f"{name}: `decode` of one row", "pytorch-crf", *(partial(crf.decode, single) for crf in (chain, peer))
            )
            drop_in = compat.CRF(count, batch_first=True)
            drop_in.load_state_dict(peer.state_dict())
            yield _race(f"{name}, `compat.CRF`: training", "pytorch-crf", training_step(drop_in, *batch), their_step)
            tensors = layer(chain.patterns, "torch")
            tensors.load_state_dict(chain.state_dict())
            peers.check_same_loss(tensors, *batch, -peer(*batch))
            yield _race(f"{name}, `torch` backend: training", "pytorch-crf", training_step(tensors, *batch), their_step)
            yield _race(
                f"{name}: training",
                "torch-struct",
                step,
                training_step(peers.TorchStruct(chain, *batch), *batch),
                rounds=3,
            )
        else:
            suite = peers.CRFsuite(count)
            step = training_step(suite.ours, suite.potentials, suite.tags)
            turns = [(in_turns(step, rounds=1)[0], suite.seconds_per_pass()) for _ in range(ROUNDS)]
            yield Race(f"{name}: training", "CRFsuite", *map(statistics.median, zip(*turns, strict=True)))
            yield _race(f"{name}: `decode`", "CRFsuite", partial(suite.ours.decode, suite.potentials), suite.tag)


class _CrossEntropy(nn.Module):
    def forward(self, potentials: Tensor, tags: Tensor) -> Tensor:
        return nn.functional.cross_entropy(potentials.flatten(0, 1), tags.flatten())


def _first_order_step() -> Call:
    batch = inputs(LABELS)
    return training_step(peers.pytorch_crf(layer(PatternSet.linear_chain(LABELS)), *batch), *batch)


def _patterns(sequences: Sequences) -> Iterator[Race]:
    batch, first_order, mined = inputs(LABELS), _first_order_step(), frequent(sequences, 2000)
    sets = {
        "2,000 frequent": mined,
        "20,000 frequent": frequent(sequences, 20_000),
        "2,000 random": uniform(LABELS, 2000),
    }
    for name, patterns in sets.items():
        crf, reference = layer(patterns), layer(patterns, "torch")
        reference.load_state_dict(crf.state_dict())
        peers.check_same_loss(crf, *batch, reference(*batch, reduction="sum"))
        yield _race(f"{name} patterns: training", "pytorch-crf, first order", training_step(crf, *batch), first_order)

    wide = inputs(LABELS, len(mined))
    steps = (training_step(model, *wide) for model in (layer(mined), _CrossEntropy()))
    yield _race("2,000 frequent patterns, `[B, T, K]`: training", "`cross_entropy`", *steps)

    full = layer(PatternSet.ngrams(LABELS, 3))
    their_step = training_step(*peers.pytorch_crf_on_pairs(full, *batch))
    yield _race(
        "Full second order: training", "pytorch-crf, 289 states", training_step(full, *batch), their_step, rounds=3
    )


def speed(sequences: Sequences, plot: Path | None) -> None:
    """Times and ratios."""
    races: list[Race] = []

    def rows() -> Iterator[tuple[str, ...]]:
        for source in _chains(), _patterns(sequences):
            for race in source:
                races.append(race)
                times = map(milliseconds, (race.our_seconds, race.their_seconds))
                yield race.work, race.peer, *times, f"{figure(race.ratio)}x"

    print_table("Against the peers", ["Work", "Peer", "Ours, ms", "Peer, ms", "Ratio"], rows())
    if plot is not None:
        _draw(races, plot)


def _draw(races: list[Race], path: Path) -> None:
    from matplotlib.figure import Figure

    picture = Figure(figsize=(10, 5.5), layout="constrained")
    ax = picture.subplots()
    names = [f"{race.work} | {race.peer}".replace("`", "") for race in races]
    bars = ax.barh(names, [race.ratio - 1 for race in races], left=1, log=True)
    ax.bar_label(bars, [f"{figure(race.ratio)}x" for race in races], padding=3)
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xlabel="peer's time / our time", xlim=(0.2, 4 * max(race.ratio for race in races)))
    ax.invert_yaxis()
    picture.savefig(path, dpi=100)


class _Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not operation.is_view
        return operation(*args, **(kwargs or {}))


def operations(sequences: Sequences) -> None:
    """What a GPU would launch."""

    def per_position(step: Call) -> str:
        step()
        with _Counter() as counter:
            step()
        return f"{counter.count / TIME:.1f}"

    mined = frequent(sequences, 2000)
    steps = {
        "pytorch-crf, chain": _first_order_step(),
        "`torch` backend, chain": training_step(layer(PatternSet.linear_chain(LABELS), "torch"), *inputs(LABELS)),
        "`torch` backend, 2,000 frequent patterns": training_step(layer(mined, "torch"), *inputs(LABELS)),
        "the same with `[B, T, K]`": training_step(layer(mined, "torch"), *inputs(LABELS, len(mined))),
        "`torch` backend, 2,000 random patterns": training_step(layer(uniform(LABELS, 2000), "torch"), *inputs(LABELS)),
    }
    rows = ((name, per_position(step)) for name, step in steps.items())
    print_table("Operations dispatched", ["Training step", "Non-view operations per position"], rows)
