"""The output layer that lets an encoder score patterns of tokens, without an alignment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from .. import _backends, _queries
from .._inputs import Arguments, Batch, as_tokens, check_rows, make_batch
from .._language import IGNORE_INDEX, Acceptor, Grammar, Item, Label, PatternLike, PatternSet, Regex, check_count
from .._models import (
    allows_no_tokens,
    context_names,
    forbidden_patterns,
    label_model,
    label_model_from_dict,
    label_rules,
    rules_to_dict,
    token_model,
    tokens_of,
)
from .._runtime import never_compiled, refuse_lists, unserved
from .._stored import KnowsItsPatterns, zero_weight
from ._arguments import warn_of_log_softmax
from ._calls import Call, calls

_FORMAT = 1
"""The version of what ``to_dict`` writes."""
_KEYS = {"version", "tokens", "forbidden", "learn_weights"}
_BACKENDS = "auto", "numba", "torch"


class TokenCRF(KnowsItsPatterns):
    """A pattern CRF over frames that each *emit* one token or *wait*. It is trained as CTC is, on tokens without times.

    A frame that emits reads column ``k`` for every pattern ``k`` that ends with that token. A frame that waits reads
    column ``len(patterns) + c`` for every one of the :attr:`contexts` ``c`` that the tokens so far end with. Reading a
    column adds ``potentials[frame, column] + weight[column]`` to the score. There is no blank, and repeats stay.

    In every method ``potentials`` is ``[batch, frames, num_columns]``, or ``[batch, frames, labels + 1]`` if the
    encoder scores only the single tokens and then waiting. ``mask`` is ``[batch, frames]`` and true where a frame is
    kept.

    Args:
        patterns: The patterns to score. Their labels are the tokens.
        forbidden: Patterns that the tokens may not hold.
        grammar: What the tokens of every row must match as a whole.
        learn_weights: Whether to have the parameter ``weight``, one score per column that starts at 0.
        backend: As for :class:`PatternCRF`, but not ``"ring"``.
        device: The device of ``weight``.
        dtype: The floating-point dtype of ``weight``.
    """

    weight: nn.Parameter | None

    def __init__(
        self,
        patterns: PatternSet,
        *,
        forbidden: Iterable[PatternLike | Regex] = (),
        grammar: Grammar | None = None,
        learn_weights: bool = True,
        backend: str = "auto",
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if backend not in _BACKENDS:
            raise ValueError(f"backend must be one of {', '.join(map(repr, _BACKENDS))}, got {backend!r}")
        self._crf_model, self.backend = token_model(label_model(patterns, forbidden, grammar)), backend
        self._allows_no_tokens = allows_no_tokens(self._crf_model)
        self.register_parameter("weight", zero_weight(self.num_columns, learn_weights, device, dtype))

    @property
    def patterns(self) -> PatternSet:
        """The patterns, in the order of the first columns."""
        assert self._crf_model.patterns is not None
        return self._crf_model.patterns

    @property
    def contexts(self) -> tuple[tuple[Label, ...], ...]:
        """What the later columns stand for: the empty context, and each proper prefix of a word without anchors.

        They are sorted by length, and then by label order.
        """
        return self._crf_model.table(context_names)

    @property
    def num_columns(self) -> int:
        """``len(patterns) + len(contexts)``: the encoder's number of outputs, and the size of ``weight``."""
        return self._crf_model.num_columns

    @property
    def forbidden(self) -> tuple[Item, ...]:
        """The forbidden patterns, each once."""
        return forbidden_patterns(tokens_of(self._crf_model))

    @property
    def grammar(self) -> tuple[Regex | Acceptor, ...]:
        """The rules that every row's tokens must match, each once."""
        return label_rules(tokens_of(self._crf_model)).grammars

    def _batch(self, potentials: Tensor, mask: Tensor | None) -> Batch:
        """The checked inputs of a query, on the device where the backend will run."""
        model, backend = self._crf_model, self.backend
        return make_batch(model, _backends.placed(model, Arguments(potentials, self.weight, mask), backend), backend)

    def _where_it_fits(self, batch: Batch, results: Tensor, otherwise: float) -> Tensor:
        """Correct the ``[batch]`` results of rows without frames. The engine allows those under any grammar."""
        return results if self._allows_no_tokens else results.masked_fill(~batch.full_mask().any(1), otherwise)

    def forward(
        self,
        potentials: Tensor,
        tokens: Tensor,
        mask: Tensor | None = None,
        *,
        reduction: Literal["none", "sum", "mean", "token_mean"] = "mean",
    ) -> Tensor:
        """The loss, ``-log_prob``. A row whose loss is infinite has a gradient of 0.

        Args:
            reduction: ``"mean"`` is over the rows, and ``"token_mean"`` over all the tokens.
        """
        _queries.check_reduction(reduction)
        batch = self._batch(potentials, mask)
        tokens = as_tokens(batch, tokens)
        warn_of_log_softmax(batch)
        loss = _queries.reduced(_queries.token_loss(batch, tokens), reduction, lambda: (tokens != IGNORE_INDEX).sum())
        return batch.sent_home(loss.to(batch.potentials.dtype))

    def log_prob(self, potentials: Tensor, tokens: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]``: the log-probability of some tokens, summed over their alignments with the frames.

        It is ``-inf`` if they break a rule or outnumber the frames.

        Args:
            tokens: ``[batch, tokens]`` label indices, padded with -100.
        """
        return 0 - self.forward(potentials, tokens, mask, reduction="none")

    def log_partition(self, potentials: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]`` log Z; ``-inf`` for a row in which nothing fits."""
        batch = self._batch(potentials, mask)
        log_z = self._where_it_fits(batch, _queries.evaluate(batch), -math.inf)
        return batch.sent_home(log_z.to(batch.potentials.dtype))

    def marginals(self, potentials: Tensor, mask: Tensor | None = None) -> Tensor:
        """The probability that each frame reads each column, in the shape of ``potentials``."""
        batch = self._batch(potentials, mask)
        return batch.sent_home(_queries.marginals(batch, batch.is_wide()))

    def sample(
        self,
        potentials: Tensor,
        mask: Tensor | None = None,
        *,
        num_samples: int = 1,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """``[num_samples, batch, frames]`` int64: exact samples; a label where a frame emits, and -100 elsewhere."""
        batch, _ = self._batch(potentials, mask).centred()
        check_rows(self._where_it_fits(batch, batch.potentials.new_zeros(len(potentials)), -math.inf), "sample")
        labels = _queries.Posterior(batch).sample(check_count("num_samples", num_samples, 0), generator)
        return batch.sent_home(labels.masked_fill(labels == batch.model.num_labels - 1, IGNORE_INDEX))

    @never_compiled
    def decode(
        self,
        potentials: Tensor,
        mask: Tensor | None = None,
        *,
        method: Literal["viterbi", "posterior", "pattern_posterior"] = "viterbi",
    ) -> list[Call | None]:
        """The tokens of each row, or ``None`` for a row in which nothing fits.

        Args:
            method: ``"viterbi"`` gives the most probable alignment of any tokens. ``"pattern_posterior"`` gives the
                possible one with the most frames whose *longest word* is right on average. That word is the longest
                pattern without anchors that ends with the frame's token or, if it waits, the longest context.
                ``"posterior"`` does the same for what each frame emits, or that it waits.
        """
        refuse_lists("TokenCRF.decode", "the encoder alone", potentials)
        _queries.check_method(method)
        with torch.no_grad():
            scored = batch = self._batch(potentials, mask)
            marginals = _queries.checked_marginals(batch, batch.is_wide() or method == "pattern_posterior", "decode")
            if method == "pattern_posterior":
                scored = _queries.by_gains(batch, marginals)
            elif method == "posterior":
                scored = _queries.by_marginals(batch, batch.of_labels(marginals))
            (labels,), (fits,) = _queries.rank(scored, 1)
            return calls(batch, labels, marginals, self._where_it_fits(batch, fits, False))

    @never_compiled
    def align(self, potentials: Tensor, tokens: Tensor, mask: Tensor | None = None) -> list[Call | None]:
        """The best alignment of each row's given tokens, or ``None`` where ``log_prob`` is ``-inf``."""
        refuse_lists("TokenCRF.align", "the encoder alone", potentials)
        with torch.no_grad():
            batch = self._batch(potentials, mask)
            marginals = _queries.checked_marginals(batch, batch.is_wide(), "align")
            labels, fits = _queries.best_alignments(batch, tokens)
            return calls(batch, labels, marginals, fits)

    def reset_parameters(self) -> None:
        """Set the weights to 0."""
        if self.weight is not None:
            nn.init.zeros_(self.weight)

    def to_dict(self) -> dict[str, Any]:
        """The patterns and rules, and whether there are weights, in a versioned form for JSON."""
        tokens = tokens_of(self._crf_model)
        rules, patterns = rules_to_dict(label_rules(tokens)), tokens.encoded.to_json(short=True)
        return {"version": _FORMAT, "tokens": patterns, **rules, "learn_weights": self.weight is not None}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> TokenCRF:
        """The layer that :meth:`to_dict` described, with its weights at 0."""
        if isinstance(data, Mapping) and "tokens" in data and data.get("version", _FORMAT) != _FORMAT:
            raise ValueError(f"expected TokenCRF format {_FORMAT}, got {data['version']!r}; upgrade")
        if not isinstance(data, Mapping) or not data.keys() >= _KEYS:
            raise ValueError(f"expected what TokenCRF.to_dict gives, got {data!r:.80}")
        tokens = label_model_from_dict(patterns := PatternSet.from_dict(data["tokens"]), data)
        forbidden, grammar = forbidden_patterns(tokens), label_rules(tokens).grammars
        return cls(patterns, forbidden=forbidden, grammar=grammar, learn_weights=data["learn_weights"])

    def __prepare_scriptable__(self) -> None:
        raise unserved("torch.jit.script")

    def extra_repr(self) -> str:
        rules = label_rules(tokens_of(self._crf_model))
        grammar = f"grammar={list(rules.grammars)!r:.200}, " if rules.grammars else ""
        return (
            f"num_labels={self.patterns.num_labels}, num_patterns={len(self.patterns)}, "
            f"num_columns={self.num_columns}, num_forbidden={len(rules.forbidden)}, {grammar}"
            f"learn_weights={self.weight is not None}, backend={self.backend!r}"
        )
