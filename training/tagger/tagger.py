"""A trained tagger, which labels lists of tokens, and the function that runs it over a file."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch

from ..errors import InputError
from ..grouping import batches_by_length
from ..labels import check_readable, check_seen, outside_label, read_gold, repair
from ..model import SequenceLabeller
from ..options import FileOptions
from ..prediction import Prediction, Span
from ..readers import open_file
from ..readers.base import Block, Request
from ..readers.lines import is_on_disk
from ..schemes import spans
from .bilstm import BiLSTMEncoder
from .output_layer import check_lengths

BATCH_TOKENS = 2048


class Tagger:
    """A trained tagger for text, as :func:`fit_tagger` and :func:`load_tagger` return it.

    Attributes:
        model: The :class:`SequenceLabeller`. ``model.crf`` is the layer; ``model.to(device)`` moves the work;
            ``model.decoding`` is ``"viterbi"`` or ``"posterior"``.
        labels: The label names.
        scheme: The span scheme, or ``None``.
        outside_label: The label of tokens outside every span, which is usually ``O``.
    """

    def __init__(self, model: SequenceLabeller, scheme: str | None, trained_on: dict[str, Any]) -> None:
        self.model = model.eval()
        self.labels = model.labels
        self.scheme = scheme
        self.outside_label = outside_label(trained_on)
        self._trained_on = trained_on

    def tag(self, sentences: Iterable[Sequence[str]], *, confidence: bool = False) -> list[Prediction]:
        """One prediction for each sentence, which is a list of tokens."""
        sentences = [self._checked(sentence) for sentence in sentences]
        predictions = [Prediction([], [] if confidence else None, [] if self.scheme else None) for _ in sentences]
        for batch in batches_by_length([len(sentence) for sentence in sentences], BATCH_TOKENS):
            if indices := [index for index in batch if sentences[index]]:
                tagged = self._tag_batch([sentences[index] for index in indices], confidence)
                for index, prediction in zip(indices, tagged, strict=True):
                    predictions[index] = prediction
        return predictions

    def evaluate(
        self, path: str | Path, options: FileOptions | None = None, *, allow_unseen_labels: bool = False
    ) -> dict[str, Any]:
        """Scores on a labelled file, as ``patterncrf evaluate --json`` prints them."""
        from ..metrics import LabelScores, type_scores  # torchmetrics takes seconds to import; tagging does without

        options = options or FileOptions()
        corpus = read_gold(str(path), options, self._trained_on, self.labels)
        sentences, scheme, outside = corpus.sentences, self.scheme, self.outside_label
        check_readable(corpus, scheme)
        if not allow_unseen_labels:
            check_seen(sentences, self.labels, scheme, outside)
        repair(sentences, scheme, options.strict_labels, outside=outside)
        predicted = [prediction.tags for prediction in _tag_blocks(self, sentences, False)]
        gold = [sentence.tags for sentence in sentences]
        scores = LabelScores(self.labels, scheme, sync_on_compute=False, outside=outside)
        scores.update(predicted, gold)
        return scores.compute() | ({"types": type_scores(predicted, gold, scheme, outside)} if scheme else {})

    @staticmethod
    def _checked(sentence: Sequence[str]) -> list[str]:
        """The sentence's tokens in Unicode NFC. Raises unless it is a list of strings that are not empty."""
        if isinstance(sentence, str) or not all(isinstance(token, str) for token in sentence):
            raise TypeError(f"a sentence is a list of strings, such as ['Hello', 'there']; got {sentence!r:.60}")
        if not all(sentence):
            raise ValueError(f"a token is empty in {sentence!r:.60}")
        return [unicodedata.normalize("NFC", token) for token in sentence]

    @torch.inference_mode()
    def _tag_batch(self, sentences: list[Sequence[str]], confidence: bool) -> list[Prediction]:
        """Run the model on one batch of sentences, none of which may be empty."""
        device = self.model.projection.weight.device
        inputs = cast(BiLSTMEncoder, self.model.encoder).prepare(sentences)
        potentials = self.model({name: value.to(device) for name, value in inputs.items()})
        lengths = torch.tensor([len(sentence) for sentence in sentences], device=device)
        mask = torch.arange(potentials.shape[1], device=device) < lengths[:, None]
        distribution = self.model.crf.distribution(potentials, mask)
        try:
            best = self.model.crf.decode(potentials, mask, method=self.model.decoding)
        except ValueError:
            if impossible := lengths[distribution.log_partition().isneginf()].tolist():
                raise InputError(f"the rules allow no labelling of {impossible[0]} token(s)") from None
            raise
        tags = self.model.names(best)
        found: list[list[Span]] = [spans(row, self.scheme, self.outside_label) if self.scheme else [] for row in tags]
        confidences: Sequence[list[float] | None] = [None] * len(tags)
        if confidence:
            chosen = distribution.label_marginals().gather(-1, best.clamp(min=0)[..., None])[..., 0].clamp(max=1)
            confidences = [row[: len(sentence)] for row, sentence in zip(chosen.tolist(), sentences, strict=True)]
            if bounds := [(row, span.start, span.stop) for row, marked in enumerate(found) for span in marked]:
                log_probs = distribution.span_log_prob(best, torch.tensor(bounds, device=device))
                values = iter(log_probs.exp().clamp(max=1).tolist())
                found = [[replace(span, confidence=next(values)) for span in marked] for marked in found]
        return [
            Prediction(row, sure, marked if self.scheme else None)
            for row, sure, marked in zip(tags, confidences, found, strict=True)
        ]


def _tag_blocks(tagger: Tagger, blocks: Sequence[Block], confidence: bool) -> list[Prediction]:
    """Tag sentences that were read from a file, so that an error can name the line."""
    try:
        return tagger.tag((block.tokens for block in blocks), confidence=confidence)
    except InputError:
        check_lengths(tagger.model, blocks)  # raises the same fault, with its place in the file
        raise


def _groups(blocks: Iterable[Block], size: int) -> Iterator[list[Block]]:
    """Consecutive blocks in groups. A group is yielded as soon as it holds ``size`` lines or tokens."""
    group, held = [], 0
    for block in blocks:
        group.append(block)
        held += max(len(block.lines), len(block.tokens))
        if held >= size:
            yield group
            group, held = [], 0
    yield group


def training_layout(tagger: Tagger) -> dict[str, Any]:
    """For the rest of the package: the layout of a tagger's training file, by which later files are read."""
    return tagger._trained_on  # noqa: SLF001


def tag_file(tagger: Tagger, path: str, options: FileOptions, confidence: bool) -> Iterator[str]:
    """Tag a file while reading it, and yield it piece by piece in its own layout, with the predictions added.

    A file on disk is read several batches ahead. A pipe is answered sentence by sentence, as its writer may be waiting.
    """
    file = open_file(Request(path, options, False, tagger.labels, training_layout(tagger))).format
    for group in _groups(file.read(), 8 * BATCH_TOKENS if is_on_disk(path) else 1):
        predictions = _tag_blocks(tagger, group, confidence)
        written = (file.write(block, prediction) for block, prediction in zip(group, predictions, strict=True))
        yield "".join(line + "\n" for lines in written for line in lines)
