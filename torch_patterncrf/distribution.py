"""The distribution over the labellings of a batch."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, register_kl

from . import _queries
from ._inputs import Batch, as_sets, as_spans, as_tags
from ._language import IGNORE_INDEX, PatternSet, check_count
from ._queries import log_ratio
from ._runtime import has_values


class PatternDistribution(Distribution):
    """What :meth:`PatternCRF.distribution` returns: batch shape ``[batch]``, event shape ``[time]``.

    Its queries share one forward pass, and all that return floats are differentiable. It copies its inputs, so it
    stays the same when they or the layer's weights change.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, batch: Batch) -> None:
        weight = None if batch.weight is None else batch.weight.clone()
        mask = None if batch.mask is None else batch.mask.clone()
        # Centring copies the potentials. The [batch, time] offset that it takes out is added back to every score.
        copied = Batch(batch.model, batch.potentials, weight, mask, batch.backend, batch.home)
        self._batch, self._offset = copied.centred()
        self._posterior = _queries.Posterior(self._batch)
        self._dtype = batch.potentials.dtype
        super().__init__(batch.potentials.shape[:1], batch.potentials.shape[1:2], validate_args=False)

    @property
    def patterns(self) -> PatternSet:
        """The patterns, whose order is that of :meth:`pattern_marginals`."""
        assert self._batch.model.patterns is not None
        return self._batch.model.patterns

    @property
    def support(self) -> constraints.Constraint:
        """The values that a tag can have: the label indices, and -100 at a masked position."""
        return constraints.independent(constraints.integer_interval(IGNORE_INDEX, self.patterns.num_labels - 1), 1)

    def log_partition(self) -> Tensor:
        """``[batch]`` log Z."""
        return self._with_offset(self._posterior.log_z(), self._offset)

    def _with_offset(self, totals: Tensor, offset: Tensor) -> Tensor:
        """``[..., batch]``: totals under the centred potentials, with the ``[..., batch, time]`` offset added."""
        # onnxruntime 1.23 misreads a negative axis of an empty tensor.
        return self._result(totals + offset.sum(offset.dim() - 1, dtype=totals.dtype))

    def _result(self, values: Tensor) -> Tensor:
        """A tensor as the caller gets it: on the caller's device and, if it holds floats, in the dtype of results."""
        return self._batch.sent_home(values.to(self._dtype) if values.is_floating_point() else values)

    def score(self, tags: Tensor) -> Tensor:
        """The unnormalised score, ``[..., batch]``; ``-inf`` for tags that hold a forbidden pattern.

        Args:
            tags: ``[..., batch, time]`` labels, or bool ``[batch, time, labels]`` sets to log-sum over.
        """
        tags = as_tags(self._batch, tags, samples=True)
        offset = self._offset if tags.dtype == torch.bool else self._offset.where(tags != IGNORE_INDEX, 0)
        return self._with_offset(self._score(tags, self._dtype), offset)

    def _score(self, tags: Tensor, dtype: torch.dtype) -> Tensor:
        """``[..., batch]``: what :meth:`score` gives for checked tags, but under the centred potentials."""
        if tags.dtype == torch.bool:
            return _queries.evaluate(self._batch.restricted(tags))
        kept = self._batch.labelled(tags).full_mask()
        scores = _queries.score(self._batch, tags.flatten(0, -2), kept.flatten(0, -2), dtype)
        return scores.reshape(tags.shape[:-1])

    def log_prob(self, value: Tensor) -> Tensor:
        """``[..., batch]``: the log-probability of tags, which are given as in :meth:`score`.

        A tag of -100 takes its position out, as in the loss.
        """
        batch, tags = self._batch, as_tags(self._batch, value, samples=True)
        if tags.dtype == torch.bool or (has_values(tags) and not (batch.full_mask() & (tags == IGNORE_INDEX)).any()):
            log_z = self._posterior.log_z()
        else:
            # Each labelling may take out other positions, so each needs a log Z of its own.
            rows = torch.arange(tags.shape[-2], device=tags.device).expand(tags.shape[:-1]).flatten()
            shortened = batch.rows(rows).labelled(tags.flatten(0, -2))
            log_z = _queries.evaluate(shortened).reshape(tags.shape[:-1])
        return self._result(log_ratio(self._score(tags, log_z.dtype), log_z, self._dtype))

    def span_log_prob(self, tags: Tensor, spans: Tensor | Sequence[Sequence[int]]) -> Tensor:
        """``[spans]``: the log-probability that all of a span has the given labels, whatever the rest has.

        Args:
            tags: ``[batch, time]`` labels, with -100 for any label, or bool ``[batch, time, labels]`` sets.
            spans: ``[spans, 3]`` integers: row, start and stop, as in ``tags[row, start:stop]``.
        """
        batch, spans = self._batch, as_spans(self._batch, spans)
        return self._result(_queries.span_log_probs(batch, as_sets(batch, as_tags(batch, tags), spans), spans))

    def label_marginals(self) -> Tensor:
        """``[batch, time, labels]``: the probability of each label at each position; 0 where masked."""
        return self._result(self._posterior.marginals(False))

    def label_log_marginals(self) -> Tensor:
        """``[batch, time, labels]``: the logarithms of the label marginals, exact even where the marginals underflow.

        They are ``-inf`` where a label is impossible or the position is masked, and no gradient comes from there.
        """
        return self._result(_queries.log_marginals(self._batch))

    def pattern_marginals(self) -> Tensor:
        """``[batch, time, patterns]``: the probability that each pattern ends at each position; 0 where masked."""
        return self._result(self._posterior.marginals(True))

    @property
    def mode(self) -> Tensor:
        """``[batch, time]``: the most probable labels; -100 where masked."""
        return self._result(_queries.decode(self._batch))

    def sample(self, sample_shape: Sequence[int] = (), *, generator: torch.Generator | None = None) -> Tensor:
        """``[*sample_shape, batch, time]`` exact, independent samples; -100 where masked."""
        if not isinstance(sample_shape, Sequence):
            raise TypeError(f"sample_shape must be a tuple of sizes, such as (10,), got {sample_shape!r}")
        shape = [check_count("a size in sample_shape", size, 0) for size in sample_shape]
        samples = self._result(self._posterior.sample(math.prod(shape), generator))
        return samples.reshape(*shape, *self._batch.potentials.shape[:2])

    def topk(self, k: int) -> tuple[Tensor, Tensor]:
        """The ``k`` most probable labellings, best first, as ``[k, batch, time]`` and ``[k, batch]`` log-probabilities.

        Past a row's last feasible labelling the tags are -100 and the log-probability is ``-inf``.
        """
        tags, exists = _queries.rank(self._batch, check_count("k", k, 1))
        log_z = self._posterior.log_z()
        log_probs = log_ratio(self._score(tags, log_z.dtype), log_z, self._dtype).where(exists, -math.inf)
        # The search and the score add in different orders, which can swap a near tie.
        log_probs, order = log_probs.sort(dim=0, descending=True, stable=True)
        return self._result(tags.gather(0, order[..., None].expand_as(tags))), self._result(log_probs)

    def entropy(self) -> Tensor:
        """``[batch]``: the entropy of each row's distribution, in nats."""
        return self._result(_queries.entropy(self._posterior))

    def __repr__(self) -> str:
        return f"PatternDistribution({self.patterns!r}, shape={tuple(self._batch.potentials.shape[:2])})"


def posterior_of(distribution: PatternDistribution) -> _queries.Posterior:
    """For the rest of the package: the batch of a distribution, with the sweep that its queries share."""
    return distribution._posterior  # noqa: SLF001


@register_kl(PatternDistribution, PatternDistribution)
def _kl_divergence(first: PatternDistribution, second: PatternDistribution) -> Tensor:
    own = posterior_of(first)
    return own.batch.sent_home(_queries.kl_divergence(own, posterior_of(second)))
