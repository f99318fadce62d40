"""A drop-in for ``torchcrf.CRF`` of pytorch-crf 0.7.2."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from . import _backends, _queries
from ._inputs import Arguments, Batch, as_tags, make_batch
from ._language import IGNORE_INDEX, Grammar, Labels, PatternLike, PatternSet, Regex, decode, encode_all, encoded_of
from ._models import label_model
from ._runtime import has_values, is_exporting, is_in_onnx_export, refuse_proxy, unserved
from ._stored import StartsUniform, current_attributes
from .layer import PatternCRF

__all__ = ["CRF"]

_HOW_TO_EXPORT = "Call decode_tensor, and export with torch.export.export or torch_patterncrf.onnx.export"


class CRF(nn.Module):
    """A first-order CRF with pytorch-crf's arguments, sign, results, errors and ``state_dict``.

    It also takes integer masks, masks with holes, and tags of -100, which take their position out.

    Args:
        num_tags: The number of labels.
        batch_first: Whether tensors are ``[batch, time, ...]`` rather than ``[time, batch, ...]``.
        allow_masked_start: Whether a mask may be off at the first position, as at ``[CLS]`` or in left padding.
    """

    allow_masked_start = False  # A pickle that is older than this keyword has no such attribute.

    def __init__(self, num_tags: int, batch_first: bool = False, *, allow_masked_start: bool = False) -> None:
        super().__init__()
        self.num_tags, self.batch_first, self.allow_masked_start = num_tags, batch_first, allow_masked_start
        self.start_transitions = StartsUniform(torch.zeros(num_tags))
        self.end_transitions = StartsUniform(torch.zeros(num_tags))
        self.transitions = StartsUniform(torch.zeros(num_tags, num_tags))
        self.reset_parameters()

    def __setattr__(self, name: str, value: Any) -> None:
        # To add tags, code sets num_tags and replaces the three parameters.
        if name == "num_tags":
            # Callers match on the wording of pytorch-crf's errors, so it is kept here and below.
            if value <= 0:
                raise ValueError(f"invalid number of tags: {value}")
            self._crf_model = label_model(PatternSet.linear_chain(value))
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(current_attributes(state))

    def reset_parameters(self) -> None:
        """Draw every parameter uniformly from -0.1 to 0.1."""
        for parameter in self.start_transitions, self.end_transitions, self.transitions:
            nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def __prepare_scriptable__(self) -> NoReturn:
        raise NotImplementedError(f"{unserved('torch.jit.script')}. Call decode_tensor, and export with either")

    def forward(self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum") -> Tensor:
        """The log-likelihood of the tags: negate it for a loss.

        Args:
            emissions: ``[time, batch, num_tags]``, or ``[batch, time, num_tags]`` with ``batch_first``.
            tags: The labels, in the shape of the first two dimensions of ``emissions``.
            mask: True where a position is kept, in the shape of ``tags``.
            reduction: ``"none"``, ``"sum"``, ``"mean"`` or ``"token_mean"``.
        """
        if not (self._overrides("_compute_score") or self._overrides("_compute_normalizer")):
            batch, gold = self._validated(emissions, tags, mask)
            return -_queries.loss(batch, as_tags(batch, gold), None, _checked(reduction))

        # A subclass has its own score or normaliser, so call them as pytorch-crf does.
        self._validate(emissions, tags=tags, mask=mask)
        _checked(reduction)
        mask = _mask_or_ones(emissions, mask).masked_fill(tags == IGNORE_INDEX, 0)
        if self.batch_first:
            emissions, tags, mask = emissions.transpose(0, 1), tags.transpose(0, 1), mask.transpose(0, 1)
        likelihoods = self._compute_score(emissions, tags, mask) - self._compute_normalizer(emissions, mask)
        if reduction == "token_mean":
            return likelihoods.sum() / mask.count_nonzero().clamp(min=1)
        if reduction == "none":
            return likelihoods
        return likelihoods.sum() if reduction == "sum" else likelihoods.mean()

    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """The best labels of each sequence, one for each kept position. To export, use :meth:`decode_tensor`."""
        _refuse_tracing(emissions, mask)
        if not self._overrides("_viterbi_decode"):
            return _best_lists(self._validated(emissions, None, mask)[0])
        self._validate(emissions, mask=mask)
        mask = _mask_or_ones(emissions, mask)
        if self.batch_first:
            emissions, mask = emissions.transpose(0, 1), mask.transpose(0, 1)
        return self._viterbi_decode(emissions, mask)

    def decode_tensor(self, emissions: Tensor, mask: Tensor | None = None) -> Tensor:
        """The best labels as int64 in the shape of ``tags``; -100 where masked. This can be traced and exported."""
        if self._overrides("_viterbi_decode"):
            raise NotImplementedError(
                f"{type(self).__name__} has its own _viterbi_decode, whose lists decode_tensor cannot follow; "
                "call decode, or override decode_tensor too"
            )
        batch, _ = self._validated(emissions, None, mask)
        return _rows_first(batch.sent_home(_queries.decode(batch)), self.batch_first)

    def to_pattern_crf(
        self,
        patterns: Iterable[PatternLike | Regex] = (),
        *,
        labels: Labels | None = None,
        forbidden: Iterable[PatternLike | Regex] = (),
        grammar: Grammar | None = None,
    ) -> PatternCRF:
        """A :class:`PatternCRF` with a copy of these parameters and further patterns at weight 0.

        Without rules it is the same distribution. It is batch-first, and calling it gives the loss.

        Args:
            patterns: The patterns to add after those of the linear chain; any that it has already are skipped.
            labels: The names of the tags in order. By default they are the labels of ``patterns`` if that is a
                ``PatternSet``, and otherwise the indices.
            forbidden: The new layer's forbidden patterns.
            grammar: The new layer's grammar.
        """
        if labels is None:
            labels = patterns.labels if isinstance(patterns, PatternSet) else self.num_tags
        chain = PatternSet.linear_chain(labels)
        if chain.num_labels != self.num_tags:
            raise ValueError(f"expected {self.num_tags} labels, one for each tag, got {chain.num_labels}")
        extended = _extended(chain, patterns)
        weight = self._weight().detach()
        crf = PatternCRF(extended, forbidden=forbidden, grammar=grammar, device=weight.device, dtype=weight.dtype)
        crf.weight = nn.Parameter(nn.functional.pad(weight, (0, len(extended) - len(chain))))
        return crf.train(self.training)

    def _weight(self) -> Tensor:
        """``[patterns]``: the three parameters as one weight, in the order of :meth:`PatternSet.linear_chain`."""
        count, pairs, start, end = self.num_tags, self.transitions, self.start_transitions, self.end_transitions
        if pairs.shape != (count, count) or start.shape != (count,) or end.shape != (count,):
            raise ValueError(
                f"num_tags is {count}, but transitions, start_transitions and end_transitions have the shapes "
                f"{tuple(pairs.shape)}, {tuple(start.shape)} and {tuple(end.shape)}; to add tags, replace all four"
            )
        return torch.cat([pairs.new_zeros(count), pairs.flatten(), start, end])

    def _open(
        self, emissions: Tensor, tags: Tensor | None, mask: Tensor | None, batch_first: bool
    ) -> tuple[Batch, Any]:
        """The checked batch, and the tags as ``[batch, time]``. ``batch_first`` is the layout of the arguments."""
        if not emissions.is_floating_point() and not emissions.is_complex():
            emissions = emissions.to(torch.promote_types(self.transitions.dtype, torch.float32))
        emissions = _rows_first(emissions, batch_first)
        tags, mask = (None if given is None else _rows_first(given, batch_first) for given in (tags, mask))
        given = _backends.placed(self._crf_model, Arguments(emissions, self._weight(), mask, (tags,)), "auto")
        return make_batch(self._crf_model, given, "auto"), given.others[0]

    def _validated(self, emissions: Tensor, tags: Tensor | None, mask: Tensor | None) -> tuple[Batch, Any]:
        """What :meth:`_open` returns, after the checks of :meth:`_validate`.

        Unless a subclass has its own checks, the mask's first position is read from the batch. The batch may have been
        copied to the host, where reading it costs no wait for the device.
        """
        if self._overrides("_validate"):
            self._validate(emissions, tags=tags, mask=mask)
            return self._open(emissions, tags, mask, self.batch_first)
        self._check_shapes(emissions, tags, mask)
        batch, gold = self._open(emissions, tags, mask, self.batch_first)
        self._check_start(batch.mask)
        return batch, gold

    def _check_shapes(self, emissions: Tensor, tags: Tensor | None, mask: Tensor | None) -> None:
        """Refuse the shapes that pytorch-crf refuses, in its words."""
        refuse_proxy(emissions)
        if emissions.dim() != 3:
            raise ValueError(f"emissions must have dimension of 3, got {emissions.dim()}")
        if emissions.shape[2] != self.num_tags:
            raise ValueError(f"expected last dimension of emissions is {self.num_tags}, got {emissions.shape[2]}")
        for name, given in ("tags", tags), ("mask", mask):
            if given is not None and given.shape != emissions.shape[:2]:
                raise ValueError(
                    f"the first two dimensions of emissions and {name} must match, "
                    f"got {tuple(emissions.shape[:2])} and {tuple(given.shape)}"
                )

    def _check_start(self, mask: Tensor | None) -> None:
        """Refuse a ``[batch, time]`` mask that is off at the first position, unless the layer allows that."""
        if mask is not None and not self.allow_masked_start and has_values(mask) and not mask[:, :1].all():
            raise ValueError(
                "mask of the first timestep must all be on; to take such positions out, as a tag of -100 does, "
                "make the layer with allow_masked_start=True"
            )

    def _overrides(self, name: str) -> bool:
        """Whether a subclass or an assignment has replaced a method. If none has, one fused call does the work."""
        return getattr(type(self), name) is not _REPLACEABLE[name] or name in self.__dict__

    # Subclasses call and override these four, so they keep pytorch-crf's names and arguments. All but the first take
    # time first, whatever batch_first says.

    def _validate(self, emissions: Tensor, tags: Tensor | None = None, mask: Tensor | None = None) -> None:
        self._check_shapes(emissions, tags, mask)
        self._check_start(None if mask is None else _rows_first(mask, self.batch_first))

    def _compute_score(self, emissions: Tensor, tags: Tensor, mask: Tensor | None) -> Tensor:
        """``[batch]``: the unnormalised score of the tags."""
        batch, tags = self._open(emissions, tags, mask, False)
        tags = as_tags(batch, tags)
        return batch.sent_home(_queries.score(batch, tags, batch.labelled(tags).full_mask(), batch.potentials.dtype))

    def _compute_normalizer(self, emissions: Tensor, mask: Tensor | None) -> Tensor:
        """``[batch]`` log Z."""
        batch, _ = self._open(emissions, None, mask, False)
        return batch.sent_home(_queries.evaluate(batch).to(batch.potentials.dtype))

    def _viterbi_decode(self, emissions: Tensor, mask: Tensor | None) -> list[list[int]]:
        """The best labels of each sequence, one for each kept position."""
        _refuse_tracing(emissions, mask)
        return _best_lists(self._open(emissions, None, mask, False)[0])


_REPLACEABLE = {
    name: getattr(CRF, name) for name in ("_validate", "_compute_score", "_compute_normalizer", "_viterbi_decode")
}
"""Our own versions of the methods that a subclass may replace, to tell whether it has."""


def _extended(chain: PatternSet, patterns: Iterable[PatternLike | Regex]) -> PatternSet:
    """A linear chain followed by the patterns that it lacks. The chain is listed only if there are any."""
    if isinstance(patterns, PatternSet) and encoded_of(patterns).is_chain and set(patterns.labels) <= set(chain.labels):
        return chain
    encoded = encoded_of(chain)
    further = [term for term in encode_all(encoded.alphabet, "patterns", patterns) if encoded.column(term) is None]
    if not further:
        return chain
    terms = *encoded.listed("further patterns"), *dict.fromkeys(further)
    return PatternSet(chain.labels, [decode(encoded.alphabet, term) for term in terms])


def _checked(reduction: str) -> str:
    if reduction not in _queries.REDUCTIONS:
        raise ValueError(f"invalid reduction: {reduction}")
    return reduction


def _rows_first(tensor: Tensor, batch_first: bool) -> Tensor:
    return tensor if batch_first else tensor.transpose(0, 1)


def _mask_or_ones(emissions: Tensor, mask: Tensor | None) -> Tensor:
    return emissions.new_ones(emissions.shape[:2], dtype=torch.uint8) if mask is None else mask


def _best_lists(batch: Batch) -> list[list[int]]:
    """The best labels of each row as a list, without the masked positions."""
    rows: list[list[int]] = _queries.decode(batch).tolist()
    return rows if batch.mask is None else [[tag for tag in row if tag != IGNORE_INDEX] for row in rows]


def _refuse_tracing(emissions: Tensor, mask: Tensor | None) -> None:
    """Refuse to decode to lists under a tracer, whose graph would give the first answer for ever.

    ``torch.export`` alone can follow lists, and only if their lengths are fixed and it is not exporting to ONNX.
    """
    traced = torch.jit.is_tracing() or isinstance(emissions, torch.fx.Proxy)
    if not traced and is_exporting():
        fixed = mask is None and all(isinstance(size, int) for size in emissions.shape)
        traced = not fixed or is_in_onnx_export()
    if traced:
        raise RuntimeError(f"decode returns Python lists, which this graph cannot hold. {_HOW_TO_EXPORT}")
