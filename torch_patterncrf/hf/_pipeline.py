"""The token-classification pipeline for the classifier.

The stock one takes each piece's own best label and never tells the model where words start, so it cannot keep rules.
This one gathers a text's words from all its windows and decodes them as one chain.
"""

from __future__ import annotations

import itertools
import pkgutil
import warnings
from typing import Any

import torch
from tokenizers import Regex, pre_tokenizers
from transformers import TokenClassificationPipeline
from transformers.pipelines import PIPELINE_REGISTRY
from transformers.pipelines.token_classification import AggregationStrategy

from .. import START
from ._config import PatternCRFConfig
from ._head import decode
from ._labels import label_names, label_parts, spans
from ._tokenizers import for_words, with_padding
from ._words import cut_windows, readable, window_size

_TASK = "token-classification"
_FOR_OTHER_MODELS = "impl_before_patterncrf"
"""The key, in the task's entry in transformers' registry, of the class that served the task before this one.

It is kept there because the registry outlives a reload of this module.
"""
_IOB1_LEAD, _IOB1_LEAD_WITHOUT_B = 5, 2
"""How many more spans the head must open with ``I-`` than with ``B-`` before the pipeline warns of IOB1.

The smaller lead is enough as long as the head has opened no span with ``B-``.
"""
# Splits a text into words. The tokenizer's own split would not do: SentencePiece takes "Paris," for one word, where
# tagged corpora have two.
_WORDS = pre_tokenizers.Sequence(
    [pre_tokenizers.BertPreTokenizer(), pre_tokenizers.Split(Regex(r"[\p{Han}\p{Hiragana}\p{Katakana}]"), "isolated")]
)


def _split(sentence: Any, is_split_into_words: bool, delimiter: str) -> tuple[str, list[tuple[int, int]]]:
    """Return the text of a string or of a list of words, and the characters at which each word starts and stops."""
    if isinstance(sentence, str) and not is_split_into_words:
        return sentence, [bounds for _, bounds in _WORDS.pre_tokenize_str(sentence)]
    if not (isinstance(sentence, list) and is_split_into_words):
        raise ValueError(f"expected a string, or a list of words with is_split_into_words=True; got {sentence!r:.60}")
    starts = itertools.accumulate((len(word) + len(delimiter) for word in sentence), initial=0)
    return delimiter.join(sentence), [(start, start + len(word)) for word, start in zip(sentence, starts, strict=False)]


class WordPipeline(TokenClassificationPipeline):
    """A pipeline that takes the stock pipeline's arguments, and gives results in its form for words instead of pieces.

    For any model but the classifier, constructing it gives the pipeline that served the task before.
    """

    model: Any
    tokenizer: Any

    def __new__(cls, **options: Any) -> Any:
        # Not isinstance: a model that was made before a reload has the configuration class of that time.
        if "model" in options and options["model"].config.model_type != PatternCRFConfig.model_type:
            return PIPELINE_REGISTRY.supported_tasks[_TASK][_FOR_OTHER_MODELS](**options)
        return super().__new__(cls)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for_words(self.tokenizer)  # An unusable tokenizer is refused now, not at the first text.
        self.tokenizer = with_padding(self.tokenizer)
        self._opened_with_i = self._opened_with_b = 0
        self._has_warned_of_iob1 = False

    def check_model_type(self, supported_models: Any) -> None:
        """Check nothing: ``__new__`` has checked the model's configuration, which also works under PEFT's wrappers."""

    def _sanitize_parameters(self, *args: Any, stride: int | None = None, **options: Any) -> Any:
        """Sort the options as the stock pipeline does, but hand ``stride`` straight to :meth:`preprocess`."""
        before, during, after = super()._sanitize_parameters(*args, **options)
        if stride is not None:
            before = before | {"stride": stride}
        return before, during, after

    def preprocess(self, sentence: Any, **options: Any) -> Any:  # type: ignore[override]
        """Yield the encoder's inputs for each window of one text.

        Each also has ``reads``, ``[1, pieces]``: the number of the word that is read at each piece, or 0 for none. The
        words are numbered from 1, because batching pads with 0.
        """
        text, bounds = _split(sentence, options["is_split_into_words"], options.get("delimiter", " "))
        tokenizer = for_words(self.tokenizer)
        tokenizer.truncation_side = "right"  # From the left, the windows would come last to first.
        words = readable(tokenizer, [[text[start:end] for start, end in bounds]])
        size = window_size(self.model.config.get_text_config(), tokenizer)
        encoding, _, (locations,) = cut_windows(tokenizer, words, size, options.get("stride"))
        reads = [[0] * len(ids) for ids in encoding["input_ids"]]
        for word, (window, piece) in locations.items():
            reads[window][piece] = word + 1
        for window, row in enumerate(reads):
            # An empty text has no pieces at all under some tokenizers, and an encoder needs one.
            inputs = {name: torch.tensor([rows[window] or [0]]) for name, rows in (encoding | {"reads": reads}).items()}
            # The text goes once only, since transformers walks through all that each window carries.
            yield inputs | {"text": None if window else (text, bounds), "is_last": row is reads[-1]}

    def _forward(self, model_inputs: dict[str, Any]) -> Any:  # type: ignore[override]
        """Compute the potentials of a batch of windows, and pass on what :meth:`postprocess` needs."""
        carried = {name: model_inputs.pop(name) for name in ("reads", "text", "is_last")}
        # The mask marks no word, so nothing is decoded yet: a window on its own need not obey the rules.
        output = self.model(**model_inputs, word_mask=torch.zeros_like(carried["reads"]), return_dict=True)
        return {"potentials": output.potentials} | carried

    def postprocess(  # type: ignore[override]
        self, all_outputs: Any, aggregation_strategy: Any = AggregationStrategy.NONE, ignore_labels: Any = None
    ) -> list[dict[str, Any]]:
        """Decode the words of all windows as one chain, and list the words or, under any aggregation, the spans.

        The score of each result is the mean marginal probability of its words' labels.
        """
        text, bounds = all_outputs[0]["text"]
        reads, potentials = (torch.cat([out[name][0] for out in all_outputs]) for name in ("reads", "potentials"))
        in_order = potentials[reads > 0][reads[reads > 0].argsort()]
        tags, logits = decode(self.model.crf, in_order[None].to(self.model.classifier.weight.device), None)
        best, scores, names = tags[0].tolist(), logits[0].amax(1).exp().tolist(), label_names(self.model.crf)
        parts = label_parts(names)
        self._watch_for_iob1(parts, in_order.argmax(1).tolist())

        def describe(start: int, stop: int) -> dict[str, Any]:
            """Return the score, the text and the character offsets of the words from ``start`` up to ``stop``."""
            first, last = bounds[start][0], bounds[stop - 1][1]
            score = sum(scores[start:stop]) / (stop - start)
            return {"score": score, "word": text[first:last], "start": first, "end": last}

        ignored = ["O"] if ignore_labels is None else ignore_labels
        if aggregation_strategy == AggregationStrategy.NONE:
            kept = [(word, names[tag]) for word, tag in enumerate(best) if names[tag] not in ignored]
            return [{"entity": name, "index": word, **describe(word, word + 1)} for word, name in kept]
        found = spans([parts[tag] for tag in best])
        return [{"entity_group": kind, **describe(start, stop)} for start, stop, kind in found if kind not in ignored]

    def _watch_for_iob1(self, parts: list[tuple[str, str]], favourites: list[int]) -> None:
        """Warn if a kept head opens most spans with ``I-``, which the layer forbids. Label names cannot show IOB1.

        Args:
            parts: The prefix and the type of each label.
            favourites: For each word of a text, the label with the highest potential.
        """
        crf = self.model.crf
        # Only from_classifier pairs a trained head with weights of 0. A head that was trained with the layer fits it.
        is_kept = crf.weight is not None and not crf.weight.any()
        if self._has_warned_of_iob1 or not is_kept or not {prefix for prefix, _ in parts} <= {"", "B", "I"}:
            return
        openers = [favourites[start] for start, _, _ in spans([parts[tag] for tag in favourites])]
        inside = [tag for tag in openers if parts[tag][0] == "I" and (START, crf.patterns.labels[tag]) in crf.forbidden]
        self._opened_with_i += len(inside)
        self._opened_with_b += sum(parts[tag][0] == "B" for tag in openers)
        if self._opened_with_i - self._opened_with_b >= (_IOB1_LEAD if self._opened_with_b else _IOB1_LEAD_WITHOUT_B):
            self._has_warned_of_iob1 = True
            warnings.warn(
                "the head opens most spans with I-, as one that was trained on IOB1 does, and the layer forbids that, "
                "so spans may be lost or change their type. For IOB1, call model.set_crf(PatternCRF("
                "model.crf.patterns, forbidden=constraints.tagging_scheme(model.crf.patterns.labels, 'IOB1')))",
                stacklevel=2,
            )


def register() -> None:
    """Serve the task for the classifier, and leave every other model to the class that served it before.

    A second call only puts the present class in the place of the one from before a reload.
    """
    # register_pipeline would warn at each import, and write this class into the folder of any saved pipeline.
    task = PIPELINE_REGISTRY.supported_tasks[_TASK]
    before = pkgutil.resolve_name(task["impl"]) if isinstance(task["impl"], str) else task["impl"]
    if task.setdefault(_FOR_OTHER_MODELS, before) is before or before.__module__ == __name__:
        task["impl"] = WordPipeline
