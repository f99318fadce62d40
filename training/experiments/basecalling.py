"""The encoder and the data of ``basecalling.yaml``: a nanopore's current, and the bases that passed through it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

from ..errors import InputError
from ..model import OFF
from .fast5 import Stretch, read_folder


class SignalEncoder(nn.Module):
    """A residual network of convolutions.

    Args:
        width: Channels.
        stride: Samples per frame.
    """

    def __init__(self, width: int = 48, stride: int = 4) -> None:
        super().__init__()

        def block(inputs: int, outputs: int, size: int, step: int = 1) -> nn.Module:
            convolution = nn.Conv1d(inputs, outputs, size, step, size // 2, bias=False)
            return nn.Sequential(convolution, nn.BatchNorm1d(outputs), nn.SiLU())

        self.stem = nn.Sequential(block(1, 16, 5), block(16, width, 9, stride))
        self.blocks = nn.ModuleList(block(width, width, 5) for _ in range(4))

    def forward(self, signal: Tensor) -> Tensor:
        """``[batch, frames, width]`` for ``[batch, samples]``."""
        hidden: Tensor = self.stem(signal[:, None])
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return hidden.mT


def _collate(rows: Sequence[tuple[Any, ...]]) -> tuple[Tensor, Tensor]:
    """Signals of one length as ``[batch, samples]``, and their bases as ``[batch, bases]``."""
    signals, bases = ([torch.from_numpy(row[part]) for row in rows] for part in (0, 1))
    return torch.stack(signals), pad_sequence(bases, batch_first=True, padding_value=OFF)


class _Chunks(Dataset[tuple[Any, Any]]):
    """An epoch's chunks of signal from random places, each with the bases that begin in it, but not their times.

    The places depend only on the seed and the epoch, so all processes agree on them, and so does a resumed run.
    """

    def __init__(self, data: "NanoporeReads") -> None:
        self._data, self._stretches = data, data.stretches["train"]
        self._starts = np.array([max(0, len(stretch.signal) - data.chunk + 1) for stretch in self._stretches])
        if not self._starts.any():
            raise InputError(f"no stretch for training has the {data.chunk} samples of a chunk")
        self._random, self._drawn = np.random.default_rng(data.seed), list[tuple[int, int]]()

    def __len__(self) -> int:
        return self._data.epoch_steps * self._data.batch_size

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        data, starts = self._data, self._starts
        index += len(self) * (data.trainer.current_epoch if data.trainer else 0)
        while index >= len(self._drawn):
            chosen = self._random.choice(len(starts), data.batch_size, p=starts / starts.sum())
            self._drawn += [(number, self._random.integers(starts[number])) for number in chosen]
        number, start = self._drawn[index]
        stretch = self._stretches[number]
        first, stop = np.searchsorted(stretch.starts, [start, start + data.chunk])
        return stretch.signal[start : start + data.chunk], stretch.bases[first:stop]


class NanoporeReads(LightningDataModule):
    """Reads of phage lambda: chunks to train on, and whole stretches to score. It needs h5py.

    ``stretches`` holds the parts ``"train"``, ``"dev"`` and ``"test"``, which share no position of the genome.

    Args:
        folder: Holds FAST5 files of one read each, which Tombo has aligned.
        chunk: Samples per chunk.
        batch_size: Chunks per step and process.
        epoch_steps: Steps per epoch, in a run on one process.
    """

    def __init__(self, folder: str, chunk: int = 512, batch_size: int = 16, epoch_steps: int = 200) -> None:
        super().__init__()
        self.stretches = read_folder(Path(folder))
        self.chunk, self.batch_size, self.epoch_steps = chunk, batch_size, epoch_steps
        self.seed = torch.initial_seed()

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Chunks(self), batch_size=self.batch_size, collate_fn=_collate)

    def val_dataloader(self) -> DataLoader[Stretch]:
        return self._whole("dev")

    def test_dataloader(self) -> DataLoader[Stretch]:
        return self._whole("test")

    predict_dataloader = test_dataloader

    def _whole(self, part: str) -> DataLoader[Stretch]:
        stretches: Any = self.stretches[part]
        return DataLoader(stretches, batch_size=1, collate_fn=_collate)
