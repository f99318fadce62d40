"""The encoder and the data of ``activity.yaml``: a phone's motion sensors, and what its bearer was doing."""

import re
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

SAMPLES_PER_FRAME = 20  # The sensors give 50 samples a second, so a frame is 0.4 s.
NUM_ACTIVITIES = 12  # They are the labels 1 to 12, and 0 is a stretch that nobody labelled.
LAST_SUBJECTS = {"train": 18, "dev": 22, "test": 30}

Recording = tuple[Tensor, Tensor]
"""``[samples, 6]`` sensor values, and the ``[frames]`` label of each frame's middle sample."""


class MotionEncoder(nn.Module):
    """Convolutions that turn 20 samples into a frame. A frame sees about 3 seconds to each side."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.stem = nn.Sequential(
            *(nn.Conv1d(6, width, 8, stride=4, padding=2), nn.BatchNorm1d(width), nn.SiLU()),
            *(nn.Conv1d(width, width, 15, stride=5, padding=5), nn.BatchNorm1d(width), nn.SiLU()),
        )
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Conv1d(width, width, 3, padding=2**n, dilation=2**n), nn.BatchNorm1d(width), nn.SiLU())
            for n in range(3)
        )

    def forward(self, signal: Tensor) -> Tensor:
        """``[batch, frames, width]`` for ``[batch, samples, 6]``."""
        hidden: Tensor = self.stem(signal.mT)
        for layer in self.layers:
            hidden = hidden + layer(hidden)
        return hidden.mT


def _table(path: Path, columns: int, dtype: type) -> Any:
    try:
        table: Any = np.loadtxt(path, dtype, ndmin=2)
    except ValueError as error:
        raise InputError(f"{path}: expected {columns} numbers on each line ({error})") from None
    if table.shape[1] != columns:
        raise InputError(f"{path}: expected {columns} numbers on each line, got {table.shape[1]}")
    return table


def _read(folder: Path) -> dict[str, list[Recording]]:
    """The recordings of each part, from the files of HAPT's ``RawData``."""
    parts: dict[str, list[Recording]] = {name: [] for name in LAST_SUBJECTS}
    # A line has a recording, its subject, an activity, and the first and last sample of that, counted from 1.
    marks = _table(folder / "labels.txt", 5, np.int64)
    if not ((marks[:, 2] >= 1) & (marks[:, 2] <= NUM_ACTIVITIES)).all():
        raise InputError(f"{folder / 'labels.txt'}: expected activities from 1 to {NUM_ACTIVITIES} in column 3")
    for path in sorted(folder.glob("acc_exp*_user*.txt")):
        number, subject = map(int, re.findall(r"\d+", path.name))
        sensors = [_table(file, 3, np.float32) for file in (path, path.with_name(path.name.replace("acc", "gyro")))]
        length = min(map(len, sensors)) // SAMPLES_PER_FRAME * SAMPLES_PER_FRAME
        signal, labels = np.hstack([sensor[:length] for sensor in sensors]), np.zeros(length, np.int64)
        for _, _, activity, first, last in marks[marks[:, 0] == number]:
            labels[first - 1 : last] = activity
        part = next((name for name, last in LAST_SUBJECTS.items() if subject <= last), "test")
        parts[part].append(
            (torch.from_numpy(signal), torch.tensor(labels[SAMPLES_PER_FRAME // 2 :: SAMPLES_PER_FRAME]))
        )
    if empty := [name for name, recordings in parts.items() if not recordings]:
        raise InputError(f"{folder}: no file acc_exp*_user*.txt is of a subject of the {empty[0]} part")
    return parts


def _collate(recordings: Sequence[Recording]) -> Recording:
    signals, labels = zip(*recordings, strict=True)
    return pad_sequence(list(signals), batch_first=True), pad_sequence(list(labels), True, OFF)


class _Crops(Dataset[Recording]):
    """An epoch of crops from random places, or of random whole recordings. They depend on the seed and the epoch."""

    def __init__(self, data: "BodyMovements") -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.epoch_steps * self._data.batch_size

    def __getitem__(self, index: int) -> Recording:
        data, recordings = self._data, self._data.recordings["train"]
        random = np.random.default_rng([data.seed, data.trainer.current_epoch if data.trainer else 0, index])
        signal, labels = recordings[random.integers(len(recordings))]
        length = min(data.crop or len(labels), len(labels))
        start = random.integers(len(labels) - length + 1)
        return signal[start * SAMPLES_PER_FRAME : (start + length) * SAMPLES_PER_FRAME], labels[start : start + length]


class BodyMovements(LightningDataModule):
    """The HAPT recordings: subjects 1 to 18 to train on, 19 to 22 for dev, and the rest to test on, each whole.

    ``recordings`` holds the parts ``"train"``, ``"dev"`` and ``"test"``.

    Args:
        folder: HAPT's ``RawData``.
        crop: Frames per training row, or ``None`` for whole recordings.
        batch_size: Rows per step and process.
        epoch_steps: Steps per epoch, in a run on one process.
    """

    def __init__(self, folder: str, crop: int | None = 128, batch_size: int = 14, epoch_steps: int = 100) -> None:
        super().__init__()
        self.recordings = _read(Path(folder))
        self.crop, self.batch_size, self.epoch_steps, self.seed = crop, batch_size, epoch_steps, torch.initial_seed()

    def train_dataloader(self) -> DataLoader[Recording]:
        return DataLoader(_Crops(self), batch_size=self.batch_size, collate_fn=_collate)

    def val_dataloader(self) -> DataLoader[Recording]:
        return self._whole("dev")

    def test_dataloader(self) -> DataLoader[Recording]:
        return self._whole("test")

    predict_dataloader = test_dataloader

    def _whole(self, part: str) -> DataLoader[Recording]:
        recordings: Any = self.recordings[part]
        return DataLoader(recordings, batch_size=1)
