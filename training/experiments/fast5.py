"""Reads nanopore signals with their bases from FAST5 files, and splits them for training and testing.

The files must each hold one read that Tombo has aligned with a genome.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError

BASES = "ACGT"
TOMBO = "Analyses/RawGenomeCorrected_000/BaseCalled_template"
BLOCK = 6000
"""Every third block of so many positions of the genome is for testing."""
DEV = range(30_000, 34_000)
"""The positions that are cut out of the training part, to choose settings on."""
FEWEST_BASES = 100
"""A shorter stretch is dropped."""


class Stretch(NamedTuple):
    """Consecutive bases of one read, and their signal."""

    signal: NDArray[np.float32]
    """The current, less the read's median and over its median deviation."""
    bases: NDArray[np.int64]
    starts: NDArray[np.int64]
    """The sample at which Tombo lets each base begin."""


def read_fast5(path: Path) -> tuple[Stretch, NDArray[np.int64]] | None:
    """A whole read and the genome position of each of its bases, or ``None`` if Tombo has not aligned it."""
    try:
        import h5py
    except ImportError:
        raise InputError("reading FAST5 files needs h5py; install it") from None
    try:
        file = h5py.File(path)
    except OSError as error:
        raise InputError(f"{path}: not a FAST5 file ({error})") from None
    with file:
        if f"{TOMBO}/Events" not in file:
            return None
        (raw,), events, place = file["Raw/Reads"].values(), file[TOMBO]["Events"], file[TOMBO]["Alignment"].attrs
        if file[TOMBO].attrs.get("rna") or not set(letters := events["base"].tobytes().decode()) <= set(BASES):
            raise InputError(f"{path}: expected a read of DNA, with only the bases {BASES}")
        first, starts = events.attrs["read_start_rel_to_raw"], events["start"].astype(np.int64)
        signal = raw["Signal"][first : first + starts[-1] + events["length"][-1]].astype(np.float32)
        positions = (
            place["mapped_start"] + np.arange(len(starts))[:: 1 if place["mapped_strand"] in ("+", b"+") else -1]
        )
    signal -= np.median(signal)
    signal = (signal / np.median(np.abs(signal))).clip(-5, 5)
    return Stretch(signal, np.array([BASES.index(letter) for letter in letters]), starts), positions


def read_folder(folder: Path) -> dict[str, list[Stretch]]:
    """The stretches for "train", "dev" and "test".

    Reads overlap, so a model could learn the genome. No position of it is therefore in two parts. The test part also
    has reads of its own: every fourth, by file name.
    """
    parts: dict[str, list[Stretch]] = {"train": [], "dev": [], "test": []}
    reads = [read for path in sorted(folder.rglob("*.fast5")) if (read := read_fast5(path))]
    for number, ((signal, bases, starts), positions) in enumerate(reads):
        in_dev = (positions >= DEV.start) & (positions < DEV.stop)
        names = np.where(positions // BLOCK % 3 == 1, "test", np.where(in_dev, "dev", "train"))
        edges, stop = np.append(starts, len(signal)), 0
        for name, run in itertools.groupby(names.tolist()):
            start, stop = stop, stop + len(list(run))
            if (name == "test") == (number % 4 == 0) and stop - start >= FEWEST_BASES:
                own = signal[edges[start] : edges[stop]]
                parts[name].append(Stretch(own, bases[start:stop], starts[start:stop] - edges[start]))
    if empty := [name for name, stretches in parts.items() if not stretches]:
        raise InputError(
            f"{folder} has {len(reads)} FAST5 files that Tombo has aligned, which leave no {empty[0]} part"
        )
    return parts
