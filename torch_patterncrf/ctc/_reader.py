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
from .._inputs import Arguments, Batch, Packing, as_tokens, check_token_range, make_batch, packing_of
from .._language import IGNORE_INDEX, TextRules
from .._models import Model, allows_no_frames, pooled_model, refuse_large_step, text_model, text_rules, unspelled_hint
from .._runtime import log_sum, never_compiled, refuse_lists, unserved, warn_user
from .._stored import KnowsItsPatterns, starting_at
from ..layer import PatternCRF
from ._alignments import log_alignments
from ._arguments import check_logits, finite_number, first_weights, warn_of_probabilities
from ._frame_layer import FrameLayer
from ._pools import Pools, pools_on
from ._transcripts import Transcript, transcript

_FORMAT = 1
"""The version of what ``to_dict`` writes."""
_KEYS = {"version", "vocabulary", "blank", "grammar", "forbidden", "patterns", "first_weights", "learn_weights"}
_VIEW = "_frame_layer"

Expression: TypeAlias = str | re.Pattern[str]


class _StoredVocabulary(tuple[str, ...]):
    """Marks a reader that is being loaded. Release 0.2.0 built larger ones than a new one may be, which must open."""


class TextCRF(KnowsItsPatterns):
    """Makes a CTC model, such as one for speech or OCR, answer in a format that regular expressions describe.

    The score of a labelling of the frames is the sum of its labels' logits, plus a pattern's weight for each token
    within which a match of that pattern ends. Labellings whose text breaks a rule have probability 0.

    In every method ``logits`` is ``[batch, frames, labels]`` and need not be normalised. ``mask`` is
    ``[batch, frames]`` and true where a frame is kept.

    Args:
        vocabulary: The string that each label spells: a character, several, or nothing. Two may spell the same.
        blank: The index of the blank, whose string is not used.
        grammar: A Python expression that the text must match as with ``re.fullmatch``, or a list of such.
        forbidden: Expressions that ``re.search`` must not find in the text.
        patterns: Expressions to score: a list, whose weights start at 0, or a dict from each to its first weight.
        learn_weights: Whether ``weight``, which has a score for each pattern, is a parameter. Otherwise it is a buffer.
        backend: As for :class:`PatternCRF`, but not ``"ring"``.
    """

    weight: Tensor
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
        learn_weights: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        rules = TextRules.from_arguments(vocabulary, blank, grammar, forbidden, patterns)
        self._first_weights, self._crf_model = first_weights(patterns, rules), text_model(rules)
        self.backend = _backends.check_name(backend, self._crf_model)
        _ = self._pooled_model.automaton  # Built now, so that a faulty rule raises here and not at the first call.
        if not isinstance(vocabulary, _StoredVocabulary):
            refuse_large_step(self._pooled_model)
        if hint := unspelled_hint(rules):
            warn_user(f"part of the rules can never match{hint}")
        weight = torch.tensor(self._first_weights, dtype=torch.get_default_dtype())
        if learn_weights:
            self.weight = starting_at(self._first_weights)(weight)
        else:
            self.register_buffer("weight", weight)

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

    @property
    def _pooled_model(self) -> Model:
        return self._crf_model.table(pooled_model)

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
        whole, pools = self._checked(logits, mask)
        with torch.no_grad():
            scores, labels_of = pools.best(whole.potentials, penalty)
            pooled = self._pooled(whole, scores, self.weight)
            (chosen,), (fits,) = _queries.rank(pooled, 1)
        chosen, fits = chosen.to(scores.device), self._where_it_fits(pooled, fits, False).tolist()
        labels = labels_of(chosen.clamp(min=0)).masked_fill_(chosen < 0, IGNORE_INDEX)
        rows = zip(labels.cpu().numpy(), fits, strict=True)
        return [transcript(row, rules.pieces, rules.blank) if fit else None for row, fit in rows]

    @never_compiled
    def log_fit(self, logits: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]``: the log-probability that the model alone, without the patterns, gives an allowed text.

        A grammar forces some answer. Where this is low, the input was probably something else.
        """
        whole, pools = self._checked(logits, mask, differentiable=True)
        log_z, _ = self._log_z(whole, pools, None)
        return _queries.log_ratio(log_z, torch.zeros_like(log_z), whole.potentials.dtype)

    @never_compiled
    def log_prob(self, logits: Tensor, tokens: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]``: the log-probability of some tokens, summed over their alignments with the frames.

        It is ``-inf`` if their text breaks a rule, or if the row has too few frames for them.

        Args:
            tokens: ``[batch, tokens]`` labels other than the blank, padded with -100.
        """
        return self._log_prob(logits, tokens, mask)[0]

    @never_compiled
    def forward(
        self,
        logits: Tensor,
        tokens: Tensor,
        mask: Tensor | None = None,
        *,
        reduction: Literal["none", "sum", "mean", "token_mean"] = "mean",
    ) -> Tensor:
        """The loss, ``-log_prob``. Without rules and patterns, each row's is ``ctc_loss`` of ``log_softmax(logits)``.

        Args:
            reduction: ``"mean"`` is over the rows, and ``"token_mean"`` over all the tokens.
        """
        _queries.check_reduction(reduction)
        log_probs, refused = self._log_prob(logits, tokens, mask)
        if refused.any():
            row, pieces = int(refused.nonzero()[0]), self._rules.pieces
            text = "".join(pieces[token] for token in tokens[row].tolist() if token != IGNORE_INDEX)
            warn_user(f"the text of row {row}, {text!r:.200}, breaks the rules, so its loss is inf")
        return _queries.reduced(0 - log_probs, reduction, lambda: (tokens.long() != IGNORE_INDEX).sum())

    def _checked(self, logits: Tensor, mask: Tensor | None, differentiable: bool = False) -> tuple[Batch, Pools]:
        """The checked inputs as a batch over the whole vocabulary, in float32 or float64, and the pools."""
        check_logits(logits, self._crf_model.num_labels)
        weight = pad(self.weight, (self._crf_model.num_labels, 0))
        whole = make_batch(self._crf_model, Arguments(logits, weight, mask), self.backend)
        warn_of_probabilities(whole)
        if differentiable and whole.mask is not None:  # Padding may hold NaN, which would spread to its own gradient.
            whole = whole.scored(whole.potentials.masked_fill(~whole.mask[..., None], 0), None)
        return whole, pools_on(self._crf_model, logits)

    def _pooled(self, whole: Batch, scores: Tensor, weight: Tensor | None) -> Batch:
        """The batch of ``[batch, frames, pools]`` scores, on the device where the backend will run."""
        model = self._pooled_model
        weight = None if weight is None else pad(weight, (model.num_labels, 0))
        given = _backends.placed(model, Arguments(scores, weight, whole.mask), self.backend)
        return make_batch(model, given, self.backend)

    def _where_it_fits(self, batch: Batch, results: Tensor, otherwise: float) -> Tensor:
        """Correct the ``[batch]`` results of rows without frames. The layer allows those, but their text is empty."""
        if self._crf_model.table(allows_no_frames):
            return results
        return results.masked_fill(~batch.full_mask().any(1), otherwise)

    def _log_z(self, whole: Batch, pools: Pools, weight: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``[batch]`` log Z of the normalised logits, and the ``[batch, frames]`` normalisers that were taken."""
        sums = pools.sums(whole.potentials)
        normaliser = log_sum(sums, 2)
        normaliser = normaliser.masked_fill(normaliser == -math.inf, 0)
        pooled = self._pooled(whole, (sums - normaliser[..., None]).to(whole.potentials.dtype), weight)
        return pooled.sent_home(self._where_it_fits(pooled, _queries.evaluate(pooled), -math.inf)), normaliser

    def _log_prob(self, logits: Tensor, tokens: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The ``[batch]`` log-probabilities, and whether the text of each row breaks a rule."""
        whole, pools = self._checked(logits, mask, differentiable=True)
        blank = self._rules.blank
        check_token_range(tokens := as_tokens(whole, tokens), whole.model.num_labels, blank)
        packing = packing_of(tokens != IGNORE_INDEX)
        log_z, normaliser = self._log_z(whole, pools, self.weight)
        text_score = self._text_score(pools, tokens, packing)
        total = log_alignments(whole, normaliser, tokens, packing, blank) + text_score
        # A row that cannot have its tokens gets no gradient, so that the other rows can still be trained on.
        log_z = log_z.masked_fill(total == -math.inf, -math.inf)
        return _queries.log_ratio(total, log_z, whole.potentials.dtype), text_score == -math.inf

    def _text_score(self, pools: Pools, tokens: Tensor, packing: Packing) -> Tensor:
        """The ``[batch]`` score that the patterns give some tokens, or ``-inf`` if their text breaks a rule.

        Every alignment has the same, so this scores the one with a blank on each side of each token.
        """
        model, blank = self._pooled_model, self._rules.blank
        labels = tokens.new_full((len(tokens), 2 * tokens.shape[1] + 1), blank)
        labels[:, 1::2] = packing.pack(tokens, blank)
        weight = pad(self.weight, (model.num_labels, 0)).double()
        silent = weight.new_zeros(()).expand(*labels.shape, model.num_labels)
        batch = Batch(model, silent, weight, None)
        return _queries.score(batch, pools.of_label[labels], batch.full_mask(), torch.float64)

    def reset_parameters(self) -> None:
        """Give each pattern its first weight again."""
        with torch.no_grad():
            self.weight.copy_(self.weight.new_tensor(self._first_weights))

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments but the backend, in a versioned form for JSON. Trained weights are not in it."""
        weights = {"first_weights": list(self._first_weights), "learn_weights": "weight" in self._parameters}
        return {"version": _FORMAT, **self._rules.to_json(), **weights}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> TextCRF:
        """The reader that :meth:`to_dict` described, with its first weights."""
        if isinstance(data, Mapping) and "vocabulary" in data and data.get("version", _FORMAT) != _FORMAT:
            raise ValueError(f"expected reader format {_FORMAT}, got {data['version']!r}; upgrade")
        if not isinstance(data, Mapping) or not data.keys() >= _KEYS:
            raise ValueError(f"expected what TextCRF.to_dict gives, got {data!r:.80}")
        rules: Any = TextRules.from_json(data)
        if len(data["first_weights"]) != len(rules.patterns):
            raise ValueError(f"expected {len(rules.patterns)} first_weights, got {len(data['first_weights'])}")
        return cls(
            _StoredVocabulary(rules.pieces),
            blank=rules.blank,
            grammar=rules.grammars,
            forbidden=rules.forbidden,
            patterns=dict(zip(rules.patterns, data["first_weights"], strict=True)),
            learn_weights=data["learn_weights"],
        )

    def extra_repr(self) -> str:
        rules = self._rules
        grammar = f"grammar={list(rules.grammars)!r:.200}, " if rules.grammars else ""
        return (
            f"num_labels={len(rules.pieces)}, blank={rules.blank}, {grammar}num_forbidden={len(rules.forbidden)}, "
            f"num_patterns={len(rules.patterns)}, backend={self.backend!r}"
        )

    def __prepare_scriptable__(self) -> None:
        raise unserved("torch.jit.script")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != _VIEW}
