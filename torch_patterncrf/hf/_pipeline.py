"""The token-classification pipeline for the classifier.

The stock one takes each piece's own best label and never tells the model where words start, so it cannot keep rules.
This one gathers a text's words from all its windows and decodes them as one chain.
"""

from __future__ import annotations

import itertools
import pkgutil
from typing import Any

import torch
from tokenizers import Regex, pre_tokenizers
from transformers import TokenClassificationPipeline
from transformers.pipelines import PIPELINE_REGISTRY
from transformers.pipelines.token_classification import AggregationStrategy

from ._config import PatternCRFConfig
from ._head import decode
from ._labels import label_names, label_parts, spans
from ._words import check_tokenizer, cut_windows, readable, window_size

_TASK = "token-classification"
# Not the tokenizer's own words: to SentencePiece "Paris," is one, and tagged corpora have two.
_WORDS = pre_tokenizers.Sequence(
    [pre_tokenizers.BertPreTokenizer(), pre_tokenizers.Split(Regex(r"[\p{Han}\p{Hiragana}\p{Katakana}]"), "isolated")]
)


def _split(sentence: Any, is_split_into_words: bool, delimiter: str) -> tuple[str, list[tuple[int, int]]]:
    """The text, and where each word starts and ends in it."""
    if isinstance(sentence, str) and not is_split_into_words:
        return sentence, [bounds for _, bounds in _WORDS.pre_tokenize_str(sentence)]
    if not (isinstance(sentence, list) and is_split_into_words):
        raise ValueError(f"expected a string, or a list of words with is_split_into_words=True; got {sentence!r:.60}")
    starts = itertools.accumulate((len(word) + len(delimiter) for word in sentence), initial=0)
    return delimiter.join(sentence), [(start, start + len(word)) for word, start in zip(sentence, starts, strict=False)]


class WordPipeline(TokenClassificationPipeline):
    """Takes the stock pipeline's arguments, and gives its results with words in place of pieces."""

    model: Any
    tokenizer: Any
    _for_other_models: Any

    def __new__(cls, **options: Any) -> Any:
        if "model" in options and not isinstance(options["model"].config, PatternCRFConfig):
            return cls._for_other_models(**options)
        return super().__new__(cls)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        check_tokenizer(self.tokenizer)

    def check_model_type(self, supported_models: Any) -> None:
        """``__new__`` has done so, in a way that sees through PEFT's wrappers."""

    def _sanitize_parameters(self, *args: Any, stride: int | None = None, **options: Any) -> Any:
        before, during, after = super()._sanitize_parameters(*args, **options)
        return before if stride is None else before | {"stride": stride}, during, after

    def preprocess(self, sentence: Any, **options: Any) -> Any:  # type: ignore[override]
        """One item for each window. ``reads`` has the number of the word read at each piece, from 1; padding adds 0."""
        text, bounds = _split(sentence, options["is_split_into_words"], options.get("delimiter", " "))
        words = readable(self.tokenizer, [[text[start:end] for start, end in bounds]])
        size = window_size(self.model.config.get_text_config(), self.tokenizer)
        encoding, (places,) = cut_windows(self.tokenizer, words, size, options.get("stride"))
        reads = [[0] * len(ids) for ids in encoding["input_ids"]]
        for word, (window, piece) in places.items():
            reads[window][piece] = word + 1
        for window, row in enumerate(reads):
            # An empty text has no pieces at all under some tokenizers, and an encoder needs one.
            inputs = {name: torch.tensor([rows[window] or [0]]) for name, rows in (encoding | {"reads": reads}).items()}
            # The text goes once only, since transformers walks through all that each window carries.
            yield inputs | {"text": None if window else (text, bounds), "is_last": row is reads[-1]}

    def _forward(self, model_inputs: dict[str, Any]) -> Any:  # type: ignore[override]
        carried = {name: model_inputs.pop(name) for name in ("reads", "text", "is_last")}
        # No words yet: a window on its own need not obey the rules.
        output = self.model(**model_inputs, word_mask=torch.zeros_like(carried["reads"]), return_dict=True)
        return {"potentials": output.potentials} | carried

    def postprocess(  # type: ignore[override]
        self, all_outputs: Any, aggregation_strategy: Any = AggregationStrategy.NONE, ignore_labels: Any = None
    ) -> list[dict[str, Any]]:
        """Words, or under any aggregation spans. A score is the mean probability of the words' labels."""
        text, bounds = all_outputs[0]["text"]
        reads, potentials = (torch.cat([out[name][0] for out in all_outputs]) for name in ("reads", "potentials"))
        in_order = potentials[reads > 0][reads[reads > 0].argsort()]
        tags, logits = decode(self.model.crf, in_order[None].to(self.model.classifier.weight.device), None)
        best, scores, names = tags[0].tolist(), logits[0].amax(1).exp().tolist(), label_names(self.model.crf)

        def entry(start: int, stop: int) -> dict[str, Any]:
            first, last = bounds[start][0], bounds[stop - 1][1]
            score = sum(scores[start:stop]) / (stop - start)
            return {"score": score, "word": text[first:last], "start": first, "end": last}

        ignored = ["O"] if ignore_labels is None else ignore_labels
        if aggregation_strategy == AggregationStrategy.NONE:
            kept = [(word, names[tag]) for word, tag in enumerate(best) if names[tag] not in ignored]
            return [{"entity": name, "index": word, **entry(word, word + 1)} for word, name in kept]
        parts = label_parts(names)
        found = spans([parts[tag] for tag in best])
        return [{"entity_group": kind, **entry(start, stop)} for start, stop, kind in found if kind not in ignored]


def register() -> None:
    """Serve the task for the classifier, and leave every other model to the class that served it before."""
    # register_pipeline would warn at each import, and write this class into the folder of any saved pipeline.
    entry = PIPELINE_REGISTRY.supported_tasks[_TASK]
    before, entry["impl"] = entry["impl"], WordPipeline
    WordPipeline._for_other_models = pkgutil.resolve_name(before) if isinstance(before, str) else before
