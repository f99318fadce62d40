"""The CRF layer."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Literal

import torch
from torch import Tensor, nn

from . import _backends, _queries
from ._inputs import Arguments, Batch, as_tags, make_batch, tempered
from ._language import (
    Acceptor,
    Grammar,
    Item,
    PatternLike,
    PatternSet,
    Regex,
    check_count,
    encoded_of,
    source_columns,
)
from ._models import (
    LabelRules,
    Model,
    forbidden_patterns,
    label_model,
    label_model_from_dict,
    label_rules,
    rules_to_dict,
)
from ._runtime import unserved
from ._stored import KnowsItsPatterns, StartsAtZero, zero_weight
from .distribution import PatternDistribution
from .streaming import Stream

_FORMAT = 2
"""The newest version of what ``to_dict`` writes. It adds ``open_ends``, and only such a layer is written in it."""


class PatternCRF(KnowsItsPatterns):
    """A conditional random field that scores label patterns of any length.

    The score of a labelling is the sum of ``potentials[t, k] + weight[k]`` over every pattern ``k`` that ends at a
    position ``t`` in it, and its probability is proportional to ``exp(score)``.

    In every method ``potentials`` is ``[batch, time, patterns]``, or ``[batch, time, labels]`` if only the single
    labels vary by position. ``mask`` is ``[batch, time]`` and true where a position is kept; the others are taken
    out, and the chain closes over them.

    Args:
        patterns: The patterns to score.
        forbidden: Patterns of probability exactly 0. They need not be in ``patterns`` and take no column.
        grammar: What every row must match as a whole: an expression, an :class:`Acceptor`, or a list of these.
        open_ends: Whether each row is a window of something longer. It is then allowed if it lies within some
            labelling that the rules allow, and ``START``, ``END``, ``^`` and ``$`` never match in a pattern.
        learn_weights: Whether to have the parameter ``weight``, one score per pattern that starts at 0.
        backend: ``"numba"``, ``"torch"`` or ``"ring"``; ``"auto"`` is ``"numba"`` wherever that is cheaper, even
            if the tensors must be copied to the host, and else ``"torch"``.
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
        open_ends: bool = False,
        learn_weights: bool = True,
        backend: str = "auto",
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        # Within the package, another front end may hand over a finished model.
        self._crf_model = (
            patterns if isinstance(patterns, Model) else label_model(patterns, forbidden, grammar, open_ends=open_ends)
        )
        self.backend = _backends.check_name(backend, self._crf_model)
        self.register_parameter("weight", zero_weight(self._crf_model.num_columns, learn_weights, device, dtype))

    @property
    def patterns(self) -> PatternSet:
        """The patterns, in the order of ``weight`` and of the potentials' columns."""
        assert self._crf_model.patterns is not None
        return self._crf_model.patterns

    @property
    def forbidden(self) -> tuple[Item, ...]:
        """The forbidden patterns, each once."""
        return forbidden_patterns(self._crf_model)

    @property
    def grammar(self) -> tuple[Regex | Acceptor, ...]:
        """The rules that every row must match, each once."""
        return label_rules(self._crf_model).grammars

    @property
    def open_ends(self) -> bool:
        """Whether each row is a window of something longer."""
        return label_rules(self._crf_model).open_ends

    def to_dict(self) -> dict[str, Any]:
        """The patterns and rules, and whether there are weights, in a versioned form for JSON."""
        rules = rules_to_dict(self._own_rules("call to_dict() of the TextCRF that it belongs to"))
        patterns = self._crf_model.encoded.to_json(short=True)
        version = _FORMAT if self.open_ends else 1
        return {"version": version, "patterns": patterns, **rules, "learn_weights": self.weight is not None}

    def _own_rules(self, instead: str) -> LabelRules:
        """The rules, or an error that ends with the advice ``instead`` if this is the layer of a reader."""
        if not isinstance(self._crf_model.rules, LabelRules):
            raise TypeError(f"this layer's rules are over text; {instead}")
        return self._crf_model.rules

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> PatternCRF:
        """The layer that :meth:`to_dict` described, with its weights at 0."""
        if not isinstance(data, Mapping) or not {"version", "patterns", "forbidden", "learn_weights"} <= data.keys():
            raise ValueError(f"expected what PatternCRF.to_dict gives, got {data!r:.80}")
        if data["version"] not in range(1, _FORMAT + 1):
            raise ValueError(f"expected layer format 1 to {_FORMAT}, got {data['version']!r}; upgrade")
        model = label_model_from_dict(patterns := PatternSet.from_dict(data["patterns"]), data)
        rules: dict[str, Any] = {"forbidden": forbidden_patterns(model), "grammar": label_rules(model).grammars}
        if label_rules(model).open_ends:  # The constructor of a subclass need not know the argument otherwise.
            rules["open_ends"] = True
        return cls(patterns, **rules, learn_weights=data["learn_weights"])

    def with_patterns(
        self,
        patterns: PatternSet,
        *,
        forbidden: Iterable[PatternLike | Regex] | None = None,
        grammar: Grammar | None = None,
    ) -> PatternCRF:
        """A new layer for other patterns or labels, with a copy of each weight that both have and 0 for the rest.

        Words are matched by label name, and expressions by text. The ends, dtype, device and backend stay.

        Args:
            patterns: The patterns of the new layer.
            forbidden: The new layer's forbidden patterns, by default those of this layer. If this layer has any and
                the labels change, the argument must be given; ``()`` forbids nothing.
            grammar: The new layer's grammar, by default that of this layer. If this layer has one and the labels
                change, the argument must be given; ``()`` is no grammar.
        """
        self._own_rules("make another TextCRF instead")
        if isinstance(patterns, PatternSet) and set(patterns.labels) != set(self.patterns.labels):
            # The old rules would be wrong: a tagging scheme leaves new labels free, and a grammar rules them out.
            for name, given in ("forbidden", forbidden), ("grammar", grammar):
                if given is None and getattr(self, name):
                    raise ValueError(
                        f"this layer's rules were written for other labels; pass {name}= for the new labels, "
                        f"or {name}=() for none"
                    )
        layer = PatternCRF(
            patterns,
            forbidden=self.forbidden if forbidden is None else forbidden,
            grammar=self.grammar if grammar is None else grammar,
            open_ends=self.open_ends,
            learn_weights=False,
            backend=self.backend,
        )
        if self.weight is not None:
            columns = source_columns(self._crf_model.encoded, encoded_of(patterns))
            source = torch.as_tensor(columns, device=self.weight.device)
            weight = self.weight.detach().index_select(0, source.clamp(min=0)).masked_fill_(source < 0, 0)
            layer.weight = StartsAtZero(weight, self.weight.requires_grad)
        return layer.train(self.training)

    def reset_parameters(self) -> None:
        """Set the weights to 0."""
        if self.weight is not None:
            nn.init.zeros_(self.weight)

    def _batch(self, potentials: Tensor, mask: Tensor | None) -> Batch:
        """The checked inputs of a query, on the device where the backend will run."""
        model, backend = self._crf_model, self.backend
        return make_batch(model, _backends.placed(model, Arguments(potentials, self.weight, mask), backend), backend)

    def forward(
        self,
        potentials: Tensor,
        tags: Tensor,
        mask: Tensor | None = None,
        *,
        reduction: Literal["none", "sum", "mean", "token_mean"] = "mean",
        cost: Tensor | None = None,
    ) -> Tensor:
        """The loss: the negative log-likelihood of the tags.

        Args:
            tags: ``[batch, time]`` labels, where -100 takes a position out like the mask; or bool
                ``[batch, time, labels]`` sets of allowed labels, which the likelihood sums over.
            reduction: ``"mean"`` is over the sequences and ``"token_mean"`` over the kept positions.
            cost: ``[labels, labels]``: ``cost[gold, predicted]`` is added inside log Z (softmax-margin).

        Returns:
            A scalar, or ``[batch]`` for ``reduction="none"``.
        """
        model, backend = self._crf_model, self.backend
        given = _backends.placed(model, Arguments(potentials, self.weight, mask, (tags, cost)), backend)
        batch, (tags, cost) = make_batch(model, given, backend), given.others
        return _queries.loss(batch, as_tags(batch, tags), cost, reduction)

    def log_partition(self, potentials: Tensor, mask: Tensor | None = None) -> Tensor:
        """``[batch]`` log Z; ``-inf`` for a row with no feasible labelling."""
        batch = self._batch(potentials, mask)
        return batch.sent_home(_queries.evaluate(batch).to(batch.potentials.dtype))

    def marginals(self, potentials: Tensor, mask: Tensor | None = None) -> Tensor:
        """The probability that each column's pattern ends at each position, in the shape of ``potentials``.

        This is ``d log Z / d potentials``.
        """
        batch = self._batch(potentials, mask)
        return batch.sent_home(_queries.marginals(batch, batch.is_wide()))

    def decode(
        self,
        potentials: Tensor,
        mask: Tensor | None = None,
        *,
        method: Literal["viterbi", "posterior", "pattern_posterior"] = "viterbi",
    ) -> Tensor:
        """``[batch, time]`` int64 labels; -100 where masked.

        Args:
            method: ``"viterbi"`` gives the most probable labelling. ``"posterior"`` gives, of those that are possible,
                one with the largest sum of label marginals: the most labels right on average.
                ``"pattern_posterior"`` does the same for each position's *longest word*: the longest pattern that
                ends there and is a word without anchors.
        """
        batch = self._batch(potentials, mask)
        return batch.sent_home(_queries.decode(batch, method))

    def sample(
        self,
        potentials: Tensor,
        mask: Tensor | None = None,
        *,
        num_samples: int = 1,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """``[num_samples, batch, time]`` int64: exact, independent samples; -100 where masked."""
        posterior = _queries.Posterior(self._batch(potentials, mask).centred()[0])
        return posterior.batch.sent_home(posterior.sample(check_count("num_samples", num_samples, 0), generator))

    def distribution(
        self, potentials: Tensor, mask: Tensor | None = None, *, temperature: float | Tensor = 1
    ) -> PatternDistribution:
        """The distribution over labellings, for further queries or several that share their work.

        Args:
            temperature: A positive number that divides the potentials and the weights. Above 1 it makes the
                distribution less sure. A tensor of one item gets a gradient.
        """
        return PatternDistribution(tempered(self._batch(potentials, mask), temperature))

    def stream(self, *, max_delay: int | None = None, probabilities: bool = False) -> Stream:
        """A decoder for one long row that arrives in chunks. It has a copy of the weights as they are now.

        Args:
            max_delay: The most positions that stay undecided after a push. Without it, the labels are a best labelling.
            probabilities: Whether to keep :attr:`Stream.newest`, which takes many times as long.
        """
        return Stream(self._crf_model, self.weight, self.backend, max_delay, probabilities)

    def strongest_patterns(self, n: int = 20) -> list[tuple[Item, float]]:
        """The ``n`` patterns with the weights of largest magnitude, strongest first, each with its weight."""
        if self.weight is None:
            raise ValueError("expected a layer with weights, got one made with learn_weights=False")
        weight = self.weight.detach()[: len(self.patterns)]  # That of a reader has further columns.
        order = weight.abs().argsort(descending=True, stable=True)[: check_count("n", n, 0)]
        return [(self.patterns[k], value) for k, value in zip(order.tolist(), weight[order].tolist(), strict=True)]

    def __prepare_scriptable__(self) -> None:
        raise unserved("torch.jit.script")

    def extra_repr(self) -> str:
        model, rules = self._crf_model, label_rules(self._crf_model)
        grammar = f"grammar={list(rules.grammars)!r:.200}, " if rules.grammars else ""
        grammar += "open_ends=True, " * rules.open_ends
        return (
            f"num_labels={model.num_labels}, num_patterns={model.num_columns}, "
            f"num_forbidden={len(rules.forbidden)}, {grammar}learn_weights={self.weight is not None}, "
            f"backend={self.backend!r}"
        )
