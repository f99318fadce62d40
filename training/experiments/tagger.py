"""The data of ``tagger.yaml``: files of labelled tokens, in any format that ``patterncrf fit`` reads."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_patterncrf import PatternSet

from ..data import SequenceData
from ..errors import InputError
from ..grouping import hold_out
from ..labels import outside_label
from ..options import FileOptions, ModelOptions, Scheme, TrainingOptions
from ..schemes import forbidden_pairs
from ..tagger.bilstm import find_vocabularies
from ..tagger.corpus import DEV_SHARE, read_training
from ..tagger.output_layer import mine_patterns


class TaggedFiles(SequenceData):
    """Sentences for an encoder that has ``prepare``, as ``BiLSTMEncoder`` does.

    A config can take ``patterns``, ``forbidden``, ``vocabularies``, ``scheme`` and ``outside_label`` from it.

    Args:
        train_file: The labelled file to train on.
        dev_file: For validation. Without it, a tenth of the training file is held out.
        test_file: For ``test`` and ``predict``.
        files: How to read them.
        scheme: Span scheme of the labels.
        max_length: Longest label pattern to mine.
        max_patterns: Most patterns kept, beyond the single labels.
        min_count: Fewest occurrences of a pattern in the training labels.
        batch_tokens: Tokens per step, over all processes together.
        allow_unseen_labels: Count a gold label that training never saw as a mistake, instead of stopping.
    """

    def __init__(
        self,
        train_file: str,
        dev_file: str | None = None,
        test_file: str | None = None,
        files: FileOptions = FileOptions(),  # noqa: B008
        scheme: Scheme = "auto",
        max_length: int = ModelOptions.max_length,
        max_patterns: int = ModelOptions.max_patterns,
        min_count: int = ModelOptions.min_count,
        batch_tokens: int = TrainingOptions.batch_tokens,
        allow_unseen_labels: bool = False,
    ) -> None:
        self._mining = ModelOptions(max_length=max_length, max_patterns=max_patterns, min_count=min_count)
        (training, layout), (dev, test), labels, self.scheme = read_training(
            train_file, [dev_file, test_file], files, scheme, allow_unseen_labels
        )
        self.outside_label = outside_label(layout)
        if not dev:
            training, dev = hold_out(training, DEV_SHARE, seed=0)
        examples = [[(block.tokens, block.tags) for block in part] for part in (training, dev, test)]
        options = TrainingOptions(batch_tokens=batch_tokens, seed=torch.initial_seed() % 2**32)
        super().__init__(examples[0], examples[1], labels, self._prepare, options, test=examples[2])

    @cached_property
    def patterns(self) -> PatternSet:
        """The frequent label patterns of the training sentences."""
        return mine_patterns([tags for _, tags in self._train], list(self.labels), self._mining)

    @property
    def forbidden(self) -> list[Any]:
        """What the scheme rules out."""
        return forbidden_pairs(self.labels, self.scheme, self.outside_label) if self.scheme else []

    @cached_property
    def vocabularies(self) -> dict[str, list[str]]:
        """What recurs in the training sentences, as ``BiLSTMEncoder`` takes it."""
        return find_vocabularies(tokens for tokens, _ in self._train)

    def setup(self, stage: str) -> None:
        # A model from a checkpoint may have other labels, or another order, than these files would give it.
        labels = [str(label) for label in self._module().labels]
        if stage == "fit" and (unknown := sorted(set(self.labels) - set(labels))):
            raise InputError(f"the training file has the label {unknown[0]!r}, which the model lacks")
        self.labels = labels

    def _module(self) -> Any:
        assert self.trainer is not None
        return self.trainer.lightning_module

    def _prepare(self, sentences: Sequence[Sequence[str]]) -> Mapping[str, Tensor]:
        return self._module().model.encoder.prepare(sentences)
