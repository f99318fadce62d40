"""A user's own small encoder and data, which configs name as tiny.Encoder and tiny.Data."""

import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader, TensorDataset

from torch_patterncrf import PatternSet, constraints

LABELS = ["O", "B-X", "I-X"]


def rows(count, seed=0):
    """``[count, 6]`` inputs, and valid BIO tags that equal them, padded with -100 to lengths from 2 to 6."""
    inputs = torch.randint(3, (count, 6), generator=torch.Generator().manual_seed(seed))
    inputs[:, 0] %= 2
    for position in range(1, 6):
        inputs[:, position][(inputs[:, position] == 2) & (inputs[:, position - 1] == 0)] = 1
    return inputs, inputs.masked_fill(torch.arange(6) >= 2 + torch.arange(count)[:, None] % 5, -100)


def loader(*tensors, batch_size=4, **options):
    return DataLoader(TensorDataset(*tensors), batch_size, **options)


def trainer(folder=None, **options):
    """A quiet trainer, which writes checkpoints only if it has a folder."""
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False, "num_sanity_val_steps": 0}
    place = {"default_root_dir": folder, "enable_checkpointing": folder is not None}
    return Trainer(**quiet | place | {"accelerator": "cpu", "devices": 1, "max_epochs": 1} | options)


class Encoder(torch.nn.Embedding):
    def __init__(self, num_inputs: int = 3, words=None):
        super().__init__(num_inputs, 4)
        self.words = words


class Data(LightningDataModule):
    """Has what a model can take from data: patterns, rules, a size, and words that YAML would misread."""

    words = ("no", "1e3")

    def __init__(self, max_length: int = 3, num_inputs: int = 3):
        super().__init__()
        self.patterns = PatternSet.from_sequences(rows(12)[1], LABELS, max_length=max_length)
        self.forbidden, self.num_inputs = constraints.tagging_scheme(LABELS), num_inputs

    def train_dataloader(self):
        return loader(*rows(12))

    def val_dataloader(self):
        return loader(*rows(5, seed=1))

    test_dataloader = predict_dataloader = val_dataloader
