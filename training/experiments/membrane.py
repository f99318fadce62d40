"""The encoder and the data of ``membrane.yaml``: proteins, with the place of each residue relative to the membrane."""

import random
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from ..errors import InputError

LABELS = "SioHB"  # signal peptide, inside, outside, helix and strand


class ResidueEncoder(nn.Module):
    """Dilated convolutions over the residues.

    Args:
        width: Channels.
        layers: Convolutions. Each looks twice as far as the one before.
        smoothing: The result is averaged over this many residues to each side.
    """

    def __init__(self, width: int = 32, layers: int = 6, smoothing: int = 2) -> None:
        super().__init__()
        self.embedding = nn.Embedding(27, width, padding_idx=0)
        self.layers = nn.ModuleList(nn.Conv1d(width, width, 3, padding=2**n, dilation=2**n) for n in range(layers))
        self.dropout = nn.Dropout1d(0.1)
        self.smooth = nn.AvgPool1d(2 * smoothing + 1, stride=1, padding=smoothing)

    def forward(self, residues: Tensor) -> Tensor:
        """``[batch, time, width]`` for ``[batch, time]`` residues, in which A is 1 and padding is 0."""
        present = (residues > 0)[:, None]
        hidden = self.embedding(residues).mT.contiguous()
        for layer in self.layers:
            hidden = (hidden + self.dropout(layer(hidden).relu())) * present
        return self.smooth(hidden).mT / len(self.layers)


class Protein(NamedTuple):
    name: str
    residues: str
    labels: str  # for each residue, one of LABELS, or U if it is unresolved


def _read(path: Path) -> list[Protein]:
    """The proteins of a file in TMbed's layout, with their annotations translated to ``LABELS`` and U."""
    text, proteins = path.read_text(encoding="utf-8-sig", errors="replace"), []
    lines = [(number, line.strip()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]
    for first in range(0, len(lines), 3):
        name, residues, labels, *_ = [line for _, line in lines[first : first + 3]] + ["", ""]
        if not (name[0] == ">" and re.fullmatch("[A-Za-z]+", residues) and re.fullmatch("[HhBbS12U]+", labels)):
            raise InputError(f"{path}:{lines[first][0]}: expected >name, a line of residues and a line of HhBbS12U")
        if len(residues) != len(labels):
            raise InputError(f"{path}:{lines[first][0]}: {len(residues)} residues, but {len(labels)} labels")
        proteins.append(Protein(name[1:], residues.upper(), labels.translate(str.maketrans("12hb", "ioHB"))))
    return proteins


def _batches(proteins: Sequence[Protein]) -> list[list[Protein]]:
    """Group proteins of similar length into batches of up to 16, or fewer where the proteins are very long."""
    groups: list[list[Protein]] = []
    for protein in sorted(proteins, key=lambda protein: len(protein.residues)):
        if not groups or len(groups[-1]) == 16 or len(groups[-1]) * len(protein.residues) > 12_000:
            groups.append([])
        groups[-1].append(protein)
    return groups


def _collate(proteins: Sequence[Protein]) -> tuple[Tensor, Tensor]:
    """The residues, ``[batch, time]`` with 0 for padding, and their allowed labels, ``[batch, time, labels]``."""
    residues, allowed = [], []
    for protein in proteins:
        meanings = {"U": LABELS}
        if re.search("io|oi", protein.labels):  # The side changes without a crossing, so allow either in every loop.
            meanings |= {"i": "io", "o": "io"}
        residues.append(torch.tensor([ord(residue) - ord("A") + 1 for residue in protein.residues]))
        allowed.append(torch.tensor([[a in meanings.get(label, label) for a in LABELS] for label in protein.labels]))
    return pad_sequence(residues, batch_first=True), pad_sequence(allowed, batch_first=True)


class MembraneProteins(LightningDataModule):
    """Proteins, split at random into three fifths for training, one for dev and one for test.

    Each part gets its share of the barrels, which are the proteins with membrane strands. The split does not separate
    homologues. ``proteins`` holds the parts ``"train"``, ``"dev"`` and ``"test"``.

    Args:
        files: Each has three lines per protein, as TMbed's do: >name, residues, annotation. H or h is a helix in the
            membrane, B or b a strand, S a signal peptide, 1 inside, 2 outside and U unresolved.
    """

    def __init__(self, files: list[str]) -> None:
        super().__init__()
        found = [protein for file in files for protein in _read(Path(file))]
        if len(found) < 5:
            raise InputError(f"expected at least 5 proteins, to split into training, dev and test, got {len(found)}")
        order = sorted(random.Random(0).sample(found, len(found)), key=lambda protein: "B" in protein.labels)
        self.proteins = {"train": order[0::5] + order[1::5] + order[2::5], "dev": order[3::5], "test": order[4::5]}

    def loader(self, proteins: Sequence[Protein]) -> DataLoader[Any]:
        """Batches of the residues and their sets of allowed labels, in the order of ``proteins``."""
        data: Any = proteins
        return DataLoader(data, batch_size=8, collate_fn=_collate)

    def train_dataloader(self) -> DataLoader[Any]:
        batches: Any = [_collate(group) for group in _batches(self.proteins["train"])]
        return DataLoader(batches, batch_size=None, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return self.loader(self.proteins["dev"])

    def test_dataloader(self) -> DataLoader[Any]:
        return self.loader(self.proteins["test"])

    predict_dataloader = test_dataloader
