"""The Lightning data module, which batches sequences of similar length under a budget of tokens.

A step trains on the same sequences whatever the number of processes: each process takes a share of the step's batch.
"""

import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import BatchSampler, DataLoader, Sampler

from .errors import InputError
from .grouping import batches_by_length
from .model import OFF
from .options import TrainingOptions

Example = tuple[Any, Sequence[str | None]]


class Batch(NamedTuple):
    """The sequences that one process handles in one step.

    A step may have fewer sequences than there are processes. A process that gets none runs a stand-in sequence, with an
    empty ``gold`` and a ``weight`` of 0.
    """

    inputs: Mapping[str, Tensor]
    tags: Tensor  # [batch, time]; -100 for padding, an unlabelled position, and a label that the model lacks
    mask: Tensor  # [batch, time]
    gold: list[Sequence[str | None]]  # the label names of each sequence
    weight: float  # scales the summed loss, so that its mean over the processes is the whole step's loss per token


class _ShuffledBatches(Sampler[list[int]]):
    """Yields the indices of each training batch, and repeats a small data set to fill ``min_epoch_steps``.

    The batches depend only on the seed and the epoch, so all processes agree on them, and so does a resumed run.
    """

    def __init__(self, lengths: list[int], options: TrainingOptions) -> None:
        self._lengths, self._seed, self._epoch = lengths, options.seed, 0
        self._sizes = [len(batch) for batch in batches_by_length(lengths, options.batch_tokens)]
        self._passes = math.ceil(options.min_epoch_steps / len(self._sizes))

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._passes * len(self._sizes)

    def __iter__(self) -> Iterator[list[int]]:
        generator = random.Random(f"{self._seed} {self._epoch}")
        for _ in range(self._passes):
            jittered = [length * generator.uniform(0.9, 1.1) for length in self._lengths]
            order = iter(sorted(range(len(jittered)), key=jittered.__getitem__))
            batches = [[next(order) for _ in range(size)] for size in self._sizes]
            generator.shuffle(batches)
            yield from batches


class _Batches(torch.utils.data.Dataset[Batch]):
    """A data set whose index is the list of a step's examples, and whose item is this process's share of them."""

    def __init__(self, data: "SequenceData", examples: Sequence[Example]) -> None:
        self._examples, self._prepare = examples, data.prepare_inputs
        self._ids: dict[str | None, int] = {label: i for i, label in enumerate(data.labels)}
        trainer = data.trainer
        self._rank, self._processes = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)

    def __getitem__(self, indices: list[int]) -> Batch:
        step = [self._examples[index] for index in indices]
        share = step[self._rank :: self._processes]
        # Every process must run every step, or the others wait for its gradients for ever.
        inputs, gold = zip(*(share or step[:1]), strict=True)
        rows = [torch.tensor([self._ids.get(tag, OFF) for tag in tags]) for tags in gold]
        tags = pad_sequence(rows, batch_first=True, padding_value=OFF)
        mask = torch.arange(tags.shape[1]) < torch.tensor([len(row) for row in rows])[:, None]
        weight = self._processes / sum(len(labels) for _, labels in step) if share else 0.0
        return Batch(self._prepare(inputs), tags, mask, list(gold) if share else [], weight)


class SequenceData(LightningDataModule):
    """A Lightning data module for labelled sequences that are held in memory.

    Each step's batch is divided among the processes, and no sequence is repeated to even them out. Use it with
    ``Trainer(use_distributed_sampler=False)``.

    Args:
        train: Pairs of an input and its label names, one for each position. ``None`` stands for any label.
        dev: The same, for validation. A label that is not in ``labels`` counts as a mistake.
        prepare_inputs: Turns a batch of inputs into the encoder's keyword arguments, padded on the right.
        test: The same, for testing and predicting.
    """

    def __init__(
        self,
        train: Sequence[Example],
        dev: Sequence[Example],
        labels: Sequence[str],
        prepare_inputs: Callable[[Sequence[Any]], Mapping[str, Tensor]],
        options: TrainingOptions,
        *,
        test: Sequence[Example] = (),
    ) -> None:
        super().__init__()
        if not train or not all(len(tags) for _, tags in (*train, *dev, *test)):
            raise ValueError("expected at least one training sequence, and at least one label in every sequence")
        if unknown := {tag for _, tags in train for tag in tags if tag is not None} - set(labels):
            raise ValueError(f"the training sequences use {sorted(unknown)}, which are not in labels")
        self._train, self._dev, self._test, self._options = train, dev, test, options
        self.labels, self.prepare_inputs = labels, prepare_inputs

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._train, _ShuffledBatches([len(tags) for _, tags in self._train], self._options))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self.loader(self._dev)

    def test_dataloader(self) -> DataLoader[Batch]:
        return self.loader(self._to_test())

    def predict_dataloader(self) -> DataLoader[Batch]:
        """The test sequences in their own order."""
        test = self._to_test()
        size = max(1, 4 * self._options.batch_tokens // max(len(tags) for _, tags in test))
        return self._loader(test, list(BatchSampler(range(len(test)), size, drop_last=False)))

    def _to_test(self) -> Sequence[Example]:
        if not self._test:
            raise InputError(f"{type(self).__name__} was given no test data")
        return self._test

    def loader(self, examples: Sequence[Example]) -> DataLoader[Batch]:
        """A loader for evaluation, which yields each of the given examples once, shortest first."""
        lengths = [len(tags) for _, tags in examples]
        return self._loader(examples, batches_by_length(lengths, 4 * self._options.batch_tokens))

    def _loader(self, examples: Sequence[Example], batches: Any) -> DataLoader[Batch]:
        # The loader gets its own random generator, or making an iterator would draw from the one that dropout uses.
        return DataLoader(
            _Batches(self, examples), sampler=batches, batch_size=None, collate_fn=_same, generator=torch.Generator()
        )

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        inputs = {name: value.to(device) for name, value in batch.inputs.items()}
        return batch._replace(inputs=inputs, tags=batch.tags.to(device), mask=batch.mask.to(device))


def _same(batch: Any) -> Any:
    return batch
