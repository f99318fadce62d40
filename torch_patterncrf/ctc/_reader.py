"""The module that applies rules over text to a CTC model's logits."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _backends, _queries
from .._circuit import Indices
from .._inputs import Arguments, Batch, as_tokens, check_token_range, make_batch, packing_of
from .._language import IGNORE_INDEX, NgramModel, TextRules, WordRules, as_python, check_count
from .._models import measures_of, pooling, refuse_large_step, text_model, text_rules, without_word_scores
from .._runtime import has_float64, is_exporting, may_be_transformed, never_compiled, refuse_lists, unserved, warn_user
from .._stored import KnowsItsPatterns, starting_at
from ..layer import PatternCRF
from ._arguments import as_texts, check_logits, finite_number, first_weights, warn_of_probabilities
from ._doubts import check_expressions, check_vocabulary, check_words
from ._frame_layer import FrameLayer
from ._frames import Frames
from ._hypotheses import Hypothesis, hypotheses
from ._scales import UNKNOWN_PENALTY, Scales
from ._tokenizers import vocabulary_of
from ._transcripts import Transcript, transcript

_FORMAT = 2
"""The newest version of what ``to_dict`` writes. A reader that uses nothing about words is written as version 1."""
_KEYS = {"version", "vocabulary", "blank", "grammar", "forbidden", "patterns", "first_weights", "learn_weights"}
_KEYS_OF_VERSION = {1: _KEYS, 2: {*_KEYS, "words", *Scales._fields}}
_VIEW = "_frame_layer"
_LARGEST_IN_FLOAT32 = 1e3
"""Words pay some scores in advance and get them back. If one is larger, float32 would lose too much in between."""

Expression: TypeAlias = str | re.Pattern[str]


class _StoredVocabulary(tuple[str, ...]):
    """Marks a reader that is being loaded. Release 0.2.0 built larger ones than a new one may be, which must open."""


class TextCRF(KnowsItsPatterns):
    """Reads a CTC model, such as one for speech or OCR, under regular expressions, word lists and an n-gram model.

    The score of a labelling of the frames is the sum of its labels' logits, plus a pattern's weight for each token
    within which a match of that pattern ends, plus what the words of its text score. Those are ``text.split()``.
    Labellings whose text breaks a rule have probability 0.

    In every method ``logits`` is ``[batch, frames, labels]`` and need not be normalised. ``mask`` is
    ``[batch, frames]`` and true where a frame is kept.

    Args:
        vocabulary: The string that each label spells: a character, several, or nothing. Two may spell the same.
        blank: The index of the blank, whose string is not used.
        grammar: A Python expression that the text must match as with ``re.fullmatch``, or a list of such.
        forbidden: Expressions that ``re.search`` must not find in the text.
        patterns: Expressions to score: a list, whose weights start at 0, or a dict from each to its first weight.
        lexicon: The words that a text may have, beside those of ``hotwords``.
        hotwords: Words or phrases that score wherever they stand: a list, or a dict from each to its first weight.
        hotword_weight: The first weight of each in a list.
        lm: An n-gram model. A text scores ``lm_weight * lm.log_prob(text)``, and a weight of 0 turns the model off.
        word_bonus: What each word scores.
        unknown_penalty: What each character costs in a word that is in neither a model of words nor ``hotwords``.
        learn_weights: Whether ``weight``, which scores each pattern and then each hot word, is a parameter or a buffer.
        backend: As for :class:`PatternCRF`, but not ``"ring"``.
    """

    weight: Tensor
    _scales = Scales()  # For a reader that was pickled before it had any.
    _word_weights: Tensor | None = None
    """The weights of the model's last columns, in float64 on the CPU. No buffer would keep that dtype."""
    _needs_float64 = False
    _how_to_match = (
        "Build the reader from the vocabulary and the patterns that it was trained with (to_dict stores them)"
    )

    def __init__(
        self,
        vocabulary: Sequence[str],
        *,
        blank: int = 0,
        grammar: Expression | Sequence[Expression] | None = None,
        forbidden: Iterable[Expression] = (),
        patterns: Iterable[Expression] | Mapping[Expression, float] = (),
        lexicon: Iterable[str] | None = None,
        hotwords: Iterable[str] | Mapping[str, float] = (),
        hotword_weight: float = 4.0,
        lm: NgramModel | None = None,
        lm_weight: float = 1.0,
        word_bonus: float = 0.0,
        unknown_penalty: float = UNKNOWN_PENALTY,
        learn_weights: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        is_new, vocabulary = not isinstance(vocabulary, _StoredVocabulary), as_python(vocabulary)
        rules = TextRules.from_arguments(vocabulary, blank, grammar, forbidden, patterns)
        words = WordRules.from_arguments(lexicon, hotwords, lm)
        scales = Scales(lm_weight, word_bonus, unknown_penalty).checked()
        self._first_weights = first_weights(patterns, len(rules.patterns), 0.0)
        self._first_weights += first_weights(
            hotwords, len(words.hotwords), finite_number("hotword_weight", hotword_weight)
        )
        if words != WordRules() or scales.word_bonus:
            rules = rules._replace(words=words)
        if is_new:
            check_vocabulary(rules, vocabulary[rules.blank] if isinstance(vocabulary, Sequence) else "")
            check_words(rules)
        self._crf_model = text_model(rules)
        self.backend = _backends.check_name(backend, self._crf_model)
        _ = pooling(self._crf_model).model.automaton  # Built now, so that a faulty rule raises here and not at a call.
        if is_new:
            refuse_large_step(pooling(self._crf_model).model)
            check_expressions(self._crf_model)
        self._set_scales(scales)
        weight = torch.tensor(self._first_weights, dtype=torch.get_default_dtype())
        if learn_weights:
            self.weight = starting_at(self._first_weights)(weight)
        else:
            self.register_buffer("weight", weight)

    @classmethod
    def from_tokenizer(
        cls, tokenizer: Any, *, num_labels: int | None = None, blank: int | None = None, **options: Any
    ) -> TextCRF:
        """A reader whose texts are those that a CTC tokenizer of transformers decodes, but for spaces at their ends.

        Args:
            tokenizer: Or a processor or a pipeline that holds one. A pipeline's model says which label is the blank.
            num_labels: The width of the logits, if it is not the tokenizer's size.
            blank: The index of the blank, if the tokenizer does not show it.
            options: The other arguments of the constructor.
        """
        vocabulary, blank = vocabulary_of(tokenizer, num_labels, blank)
        return cls(vocabulary, blank=blank, **options)

    @property
    def lm_weight(self) -> float:
        return self._scales.lm_weight

    @lm_weight.setter
    def lm_weight(self, value: float) -> None:
        self._set_scales(self._scales._replace(lm_weight=value))

    @property
    def word_bonus(self) -> float:
        return self._scales.word_bonus

    @word_bonus.setter
    def word_bonus(self, value: float) -> None:
        self._set_scales(self._scales._replace(word_bonus=value))

    @property
    def unknown_penalty(self) -> float:
        return self._scales.unknown_penalty

    @unknown_penalty.setter
    def unknown_penalty(self, value: float) -> None:
        self._set_scales(self._scales._replace(unknown_penalty=value))

    def _set_scales(self, scales: Scales) -> None:
        scales = scales.checked()
        if scales.word_bonus and self._rules.words is None:  # This reader's automaton does not count words yet.
            model = text_model(self._rules._replace(words=WordRules()))
            refuse_large_step(pooling(model).model)
            self._crf_model = model
            if (view := vars(self).get(_VIEW)) is not None and view.reader is self:
                vars(view)["_crf_model"] = model
        self._scales = scales
        if self._rules.words is not None:
            weights = scales.scores(measures_of(self._crf_model))
            self._word_weights = torch.from_numpy(weights)
            self._needs_float64 = bool((abs(weights[weights > -math.inf]) > _LARGEST_IN_FLOAT32).any())

    def _column_weights(self, dtype: torch.dtype) -> Tensor:
        """The weight of each column of the whole model. The words' scores have the given dtype, or float32."""
        weight = pad(self.weight, (self._crf_model.num_labels, 0))
        if self._word_weights is None:
            return weight
        dtype = torch.promote_types(torch.promote_types(dtype, weight.dtype), torch.float32)
        return torch.cat([weight.to(dtype), self._word_weights.to(dtype).to(weight.device)])

    @property
    def crf(self) -> PatternCRF:
        """The same model as a layer over frames, for the other queries, ``torch.compile`` and ONNX.

        It takes the logits as its potentials, and shares this reader's weights.
        """
        # It is made when first asked for, and then kept, with any hooks that it is given. It is no submodule, because
        # it holds the reader as one. A shallow copy of the reader, such as another device's replica, needs a new one.
        view: FrameLayer | None = vars(self).get(_VIEW)
        if view is None or view.reader is not self:
            view = FrameLayer(self)
            if not torch.compiler.is_compiling():
                vars(self)[_VIEW] = view
        return view

    @property
    def _rules(self) -> TextRules:
        return text_rules(self._crf_model)

    @never_compiled
    def decode(
        self, logits: Tensor, mask: Tensor | None = None, *, blank_penalty: float = 0.0
    ) -> list[Transcript | None]:
        """The transcript of each row's most probable labelling, or ``None`` for a row in which no allowed text fits.

        Args:
            blank_penalty: What to take from the blank's logit in every frame. It helps a model that drops characters.
        """
        refuse_lists("TextCRF.decode", "reader.crf.decode, which gives the label of each frame", logits)
        rules, penalty = self._rules, finite_number("blank_penalty", blank_penalty)
        with torch.no_grad():
            rows = self._frames(logits, mask, sums=False).best_labels(penalty)
        return [None if labels is None else transcript(labels, rules.pieces, rules.blank) for labels in rows]

    @never_compiled
    def transcribe(
        self, logits: Tensor, mask: Tensor | None = None, *, n: int = 1, blank_penalty: float = 0.0
    ) -> list[list[Hypothesis]]:
        """For each row, the ``n`` best hypotheses that differ in their words, or all if there are fewer.

        They are in the order of their best labellings, so the first is that of :meth:`decode`.
        """
        refuse_lists("TextCRF.transcribe", "reader.crf.decode, which gives the label of each frame", logits)
        rules, count, penalty = self._rules, check_count("n", n, 1), finite_number("blank_penalty", blank_penalty)
        with torch.no_grad():
            frames, rows = self._frames(logits, mask, with_marginals=True), []
            for row, best in enumerate(frames.best_labels(penalty)):
                distinct: dict[tuple[str, ...], Indices] = {}
                # The search may break a tie otherwise than decode did.
                for labels in () if best is None else [best, *frames.other_labels(row, penalty, count)]:
                    distinct.setdefault(tuple(transcript(labels, rules.pieces, rules.blank).text.split()), labels)
                rows.append(hypotheses(frames, row, list(distinct.values())[:count]))
        return rows

    @never_compiled
    def align(self, logits: Tensor, texts: Sequence[str], mask: Tensor | None = None) -> list[Hypothesis | None]:
        """For each row, the hypothesis of the best labelling with the words of its text, or ``None`` if it has none."""
        refuse_lists("TextCRF.align", "reader.crf.decode under a grammar for the text", logits)
        with torch.no_grad():
            frames, rows = self._frames(logits, mask, with_marginals=True), list[Hypothesis | None]()
            frames.refuse_broken("align")
            for row, text in enumerate(as_texts(texts, len(logits), "texts must be a list of strings")):
                labels = frames.aligned_labels(row, text)
                found = [] if labels is None else hypotheses(frames, row, [labels])
                rows.append(found[0] if found and found[0].log_prob > -math.inf else None)
        return rows

    @never_compiled
    def log_fit(self, logits: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]``: the log-probability that the model alone gives a text that the rules and the lexicon allow.

        A grammar forces some answer. Where this is low, the input was probably something else.
        """
        whole = self._frames(logits, mask).whole
        log_z = Frames(whole._replace(model=without_word_scores(whole.model), weight=None), self._scales).log_z
        return whole.sent_home(_queries.log_ratio(log_z, torch.zeros_like(log_z), self._result_dtype(logits)))

    @never_compiled
    def log_prob(self, logits: Tensor, tokens: Tensor | Sequence[str], mask: Tensor | None = None) -> Tensor:
        """``[batch]``: the log-probability of some tokens or words, summed over their alignments with the frames.

        It is ``-inf`` if their text breaks a rule, or if the row has too few frames for them.

        Args:
            tokens: ``[batch, tokens]`` labels other than the blank, padded with -100. Or a string for each row, which
                stands for every labelling with its words, in any pieces and with any spacing.
        """
        return self._log_prob(logits, tokens, mask)[0]

    @never_compiled
    def forward(
        self,
        logits: Tensor,
        tokens: Tensor | Sequence[str],
        mask: Tensor | None = None,
        *,
        reduction: Literal["none", "sum", "mean", "token_mean"] = "mean",
    ) -> Tensor:
        """The loss, ``-log_prob``. For tokens and a reader of nothing but a vocabulary, each row's is ``ctc_loss``.

        Args:
            reduction: ``"mean"`` is over the rows, and ``"token_mean"`` over all the tokens or the strings' characters.
        """
        _queries.check_reduction(reduction)
        log_probs, refused = self._log_prob(logits, tokens, mask)
        if refused.any():
            target, pieces = tokens[row := int(refused.nonzero()[0])], self._rules.pieces
            text = (
                target if isinstance(target, str) else "".join(pieces[label] for label in target.tolist() if label >= 0)
            )
            cause = "breaks the rules" + " or cannot be spelled" * isinstance(target, str)
            warn_user(f"the text of row {row}, {text!r:.200}, {cause}, so its loss is inf")

        def count() -> Tensor:
            return (
                (tokens.long() != IGNORE_INDEX).sum()
                if isinstance(tokens, Tensor)
                else torch.tensor(sum(map(len, tokens)))
            )

        return _queries.reduced(0 - log_probs, reduction, count)

    def _result_dtype(self, logits: Tensor) -> torch.dtype:
        return torch.float64 if torch.float64 in (logits.dtype, self.weight.dtype) else torch.float32

    def _frames(self, logits: Tensor, mask: Tensor | None, sums: bool = True, with_marginals: bool = False) -> Frames:
        """Check the inputs of a call. If it takes ``sums``, which need float64, they go where that exists."""
        check_logits(logits, self._crf_model.num_labels)
        whole = make_batch(self._crf_model, Arguments(logits, self._column_weights(logits.dtype), mask), self.backend)
        warn_of_probabilities(whole)
        if (sums or self._needs_float64) and not has_float64(logits.device):
            moved = (None if tensor is None else tensor.cpu() for tensor in whole[1:4])
            whole = Batch(whole.model, *moved, whole.backend, logits.device)  # type: ignore[arg-type,call-arg]
        if self._needs_float64:
            assert whole.weight is not None and self._word_weights is not None
            own, exact = whole.weight[: -len(self._word_weights)], self._word_weights.to(whole.weight.device)
            whole = whole.scored(whole.potentials.double(), torch.cat([own.double(), exact]))
        return Frames(whole, self._scales, with_marginals)

    def _log_prob(self, logits: Tensor, tokens: Tensor | Sequence[str], mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``[batch]`` log-probabilities, and whether the text of each row breaks a rule."""
        frames = self._frames(logits, mask)
        # The words of a target are scored in Python, so a graph would keep those of its example.
        has_words = not isinstance(tokens, Tensor) or self._rules.words is not None
        if has_words and (torch.jit.is_tracing() or is_exporting()):
            raise RuntimeError("a graph cannot hold the loss of strings, or that of a reader with words")
        if isinstance(tokens, Tensor):
            check_token_range(tokens := as_tokens(frames.whole, tokens), len(self._rules.pieces), self._rules.blank)
            totals, refused = frames.token_totals(tokens, packing_of(tokens != IGNORE_INDEX))
        elif may_be_transformed():
            raise NotImplementedError("torch.func cannot follow strings as targets; give tokens")
        else:
            texts = as_texts(tokens, len(logits), "tokens must be a tensor or a list of strings")
            totals, refused = frames.text_totals(texts, range(len(logits)))
        return frames.whole.sent_home(frames.normalised(totals).to(self._result_dtype(logits))), refused

    def reset_parameters(self) -> None:
        """Give each pattern and each hot word its first weight again."""
        with torch.no_grad():
            self.weight.copy_(self.weight.new_tensor(self._first_weights))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments but the backend, in a versioned form for JSON. Trained weights are not in it."""
        weights = {"first_weights": list(self._first_weights), "learn_weights": "weight" in self._parameters}
        if self._rules.words is None and self._scales == Scales():
            return {"version": 1, **self._rules.to_json(), **weights}
        rules = self._rules._replace(words=self._rules.words or WordRules())
        return {"version": _FORMAT, **rules.to_json(), **weights, **self._scales._asdict()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> TextCRF:
        """The reader that :meth:`to_dict` described, with its first weights."""
        if isinstance(data, Mapping) and "vocabulary" in data and data.get("version", 1) not in _KEYS_OF_VERSION:
            raise ValueError(f"expected reader format 1 or {_FORMAT}, got {data['version']!r}; upgrade")
        if not isinstance(data, Mapping) or not data.keys() >= _KEYS_OF_VERSION.get(data.get("version", 1), _KEYS):
            raise ValueError(f"expected what TextCRF.to_dict gives, got {data!r:.80}")
        rules: Any = TextRules.from_json(data)
        weights, count, about_words = data["first_weights"], len(rules.patterns), {}
        if len(weights) != (expected := count + len((rules.words or WordRules()).hotwords)):
            raise ValueError(f"expected {expected} first_weights, got {len(weights)}")
        if rules.words is not None:  # The constructor of a subclass need not know these arguments otherwise.
            about_words = rules.words._asdict() | {name: data[name] for name in Scales._fields}
            about_words["hotwords"] = dict(zip(rules.words.hotwords, weights[count:], strict=True))
        return cls(
            _StoredVocabulary(rules.pieces),
            blank=rules.blank,
            grammar=rules.grammars,
            forbidden=rules.forbidden,
            patterns=dict(zip(rules.patterns, weights[:count], strict=True)),
            learn_weights=data["learn_weights"],
            **about_words,
        )

    def extra_repr(self) -> str:
        rules = self._rules
        grammar = f"grammar={list(rules.grammars)!r:.200}, " if rules.grammars else ""
        lexicon, hotwords, lm = rules.words or WordRules()
        words = "" if lexicon is None else f"lexicon_size={len(lexicon)}, "
        words += f"num_hotwords={len(hotwords)}, " * bool(hotwords) + f"lm={lm}, " * bool(lm)
        return (
            f"num_labels={len(rules.pieces)}, blank={rules.blank}, {grammar}num_forbidden={len(rules.forbidden)}, "
            f"num_patterns={len(rules.patterns)}, {words}backend={self.backend!r}"
        )

    def __prepare_scriptable__(self) -> None:
        raise unserved("torch.jit.script")

    def __getstate__(self) -> dict[str, Any]:
        derived = _VIEW, "_word_weights", "_needs_float64"
        state = {name: value for name, value in super().__getstate__().items() if name not in derived}
        return state | {"_scales": tuple(self._scales)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._set_scales(Scales(*self._scales))
