"""The logits of one call to a reader, and the sums and searches over them that its methods share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import _backends, _queries
from .._circuit import Indices
from .._inputs import Arguments, Batch, Packing, check_rows, make_batch
from .._language import IGNORE_INDEX, WordRules, WordScorer
from .._models import Model, allows_no_frames, pooling, spelling_model, text_rules, without_words
from .._runtime import has_values, log_sum
from ._alignments import log_alignments
from ._alternatives import alternatives
from ._pools import pools_on
from ._scales import Scales

_MODERATE = 1e4
"""A frame whose best logit is larger in magnitude is shifted, or its normaliser would lose digits."""


def _scorer(whole: Model) -> WordScorer:
    return WordScorer(text_rules(whole).words or WordRules())


class Frames:
    """The checked logits and weights of one call.

    Args:
        whole: The batch over the whole vocabulary. It may have been copied to the host.
        with_marginals: Whether :meth:`probabilities` will be called. Then log Z comes from the same sweep.
    """

    def __init__(self, whole: Batch, scales: Scales, with_marginals: bool = False) -> None:
        self._with_marginals = with_marginals
        self.whole, self._scales, self.rules = whole, scales, text_rules(whole.model)
        self._pools = pools_on(whole.model, whole.potentials)
        self._weight = None if whole.weight is None else whole.weight[whole.model.num_labels :]

    def _batch(self, model: Model, scores: Tensor, weight: Tensor | None, mask: Tensor | None) -> Batch:
        """A batch for a model whose columns are its labels and then ``weight``, on the device where it will run."""
        weight = None if weight is None else pad(weight, (model.num_labels, 0))
        given = _backends.placed(model, Arguments(scores, weight, mask), self.whole.backend)
        return make_batch(model, given, self.whole.backend)

    def _pooled(self, scores: Tensor) -> Batch:
        """The batch of ``[batch, frames, pools]`` scores."""
        return self._batch(
            pooling(self.whole.model).model, self._pools.with_twins(scores), self._weight, self.whole.mask
        )

    @cached_property
    def _of_no_frames(self) -> float:
        """The score of a row without frames. The engine gives such a row 0, but it has the empty text."""
        if not self.whole.model.table(allows_no_frames):
            return -math.inf
        if self._weight is None or self.rules.words is None:
            return 0.0
        return float(self._scales.scores(self.whole.model.table(_scorer).measures(""))[0])

    # Searching.

    def best_labels(self, blank_penalty: float) -> list[Indices | None]:
        """The ``[frames]`` labels of each row's best labelling, with -100 where masked, or ``None`` if it has none."""
        scores, labels_of = self._pools.best(self.whole.potentials, blank_penalty)
        pooled = self._pooled(scores)
        (chosen,), (fits,) = _queries.rank(pooled, 1)
        if self._of_no_frames == -math.inf:
            fits = fits & pooled.full_mask().any(1)
        chosen = chosen.to(scores.device)
        labels = labels_of(chosen.clamp(min=0)).masked_fill_(chosen < 0, IGNORE_INDEX)
        return [row if fit else None for row, fit in zip(labels.cpu().numpy(), fits.tolist(), strict=True)]

    def other_labels(self, row: int, blank_penalty: float, count: int) -> list[Indices]:
        """The best labelling of each of the ``count`` best texts of a feasible row, with -100 where it is masked.

        There are none if only one is asked for, or if the row has no frames. Then :meth:`best_labels` says it all.
        """
        assert self._weight is not None
        kept, (model, of_label, twinned, _) = self.whole.full_mask()[row], pooling(self.whole.model)
        if count == 1 or not len(logits := self.whole.potentials[row, kept].cpu().double()):
            return []
        logits[:, self.rules.blank] -= blank_penalty
        pools = pools_on(self.whole.model, logits)
        scores, weight = pools.with_twins(pools.best(logits[None], 0)[0]), self._weight.cpu().double()
        members = np.split(np.argsort(of_label, kind="stable"), np.cumsum(np.bincount(of_label))[:-1])
        members += [members[pool] for pool in twinned]
        found = alternatives(
            self._batch(model, scores, weight, None), members, logits.numpy(), self.rules.pieces, count
        )
        return [self._spread(row, labels) for labels in found]

    def aligned_labels(self, row: int, text: str) -> Indices | None:
        """The labels of the best labelling with a text's words, where the blank stands for all that spell nothing."""
        if (found := self._spelled(row, text, best=True)) is None:
            return None
        (chosen,), (fits,) = _queries.rank(found[0], 1)
        if not fits or (text.split() and not chosen.numel()):
            return None
        return self._spread(row, found[1][chosen[0].cpu().numpy()])

    def _spread(self, row: int, kept_labels: Indices) -> Indices:
        labels = np.full(self.whole.potentials.shape[1], IGNORE_INDEX, np.int64)
        labels[self.whole.full_mask()[row].cpu().numpy()] = kept_labels
        return labels

    # Summing.

    @cached_property
    def _sound(self) -> tuple[Tensor, Tensor]:
        """The logits in a form that is safe to sum and to differentiate, and the ``[batch]`` rows that are *broken*.

        Such a row holds NaN or ``+inf``. It gets logits of 0 here, like the padding, so that its gradient is 0.
        """
        logits, kept = self.whole.potentials, self.whole.full_mask()
        peak = logits.detach().amax(2).where(kept, 0)
        is_broken = ~(peak < math.inf).all(1)
        if not has_values(logits) or not (peak.abs() < _MODERATE).all():
            logits, kept = logits - peak.where(peak.isfinite(), 0)[..., None], kept & ~is_broken[:, None]
        elif self.whole.mask is None:
            return logits, is_broken
        return logits.masked_fill(~kept[..., None], 0), is_broken

    def refuse_broken(self, action: str) -> None:
        check_rows(self.whole.potentials.new_zeros(len(self._sound[1])).masked_fill(self._sound[1], math.nan), action)

    @cached_property
    def _pool_sums(self) -> tuple[Tensor, Tensor]:
        """The ``[batch, frames, pools]`` log-probabilities, and the ``[batch, frames]`` normalisers, in float64."""
        sums = self._pools.sums(self._sound[0])
        normaliser = log_sum(sums, 2)
        normaliser = normaliser.masked_fill(normaliser == -math.inf, 0)
        return sums - normaliser[..., None], normaliser

    @cached_property
    def _posterior(self) -> _queries.Posterior:
        return _queries.Posterior(self._pooled(self._pool_sums[0].to(self.whole.potentials.dtype)))

    @cached_property
    def log_z(self) -> Tensor:
        """``[batch]``: log Z of the normalised logits. It is NaN in a broken row."""
        pooled = self._posterior.batch
        log_z = self._posterior.log_z() if self._with_marginals else _queries.evaluate(pooled)
        log_z = log_z.masked_fill(~pooled.full_mask().any(1), self._of_no_frames)
        return pooled.sent_home(log_z).masked_fill(self._sound[1], math.nan)

    @cached_property
    def _marginals(self) -> Tensor:
        """``[batch, frames, pools]``, where a pool's includes that of its twin."""
        marginals, count = self._posterior.batch.sent_home(self._posterior.marginals(False)), len(self._pools.first)
        return marginals[..., :count].index_add(2, self._pools.twinned, marginals[..., count:])

    def probabilities(self, row: int, labels: Indices) -> tuple[list[float], list[float]]:
        """For each frame, the probability of its item of the ``[frames]`` labels: under the reader, and by the logits.

        Both are 0 at a masked frame.
        """
        given = torch.as_tensor(labels, device=self.whole.potentials.device)[:, None]
        pool, (sums, normaliser) = self._pools.of_label[given.clamp(min=0)], self._pool_sums
        alone = self._rows[row].gather(1, given.clamp(min=0)) - normaliser[row, :, None]
        marginal = self._marginals[row].gather(1, pool) * (alone - sums[row].gather(1, pool)).exp()
        first, second = torch.cat([marginal, alone.exp()], 1).where(given >= 0, 0).clamp(0, 1).T.tolist()
        return first, second

    def normalised(self, totals: Tensor, rows: Sequence[int] | slice = slice(None)) -> Tensor:
        """The log-probabilities of some labellings of these rows, from the log-sums of their scores."""
        log_z = self.log_z[rows]
        # A row that cannot have its text gets no gradient, so that the other rows can still be trained on.
        log_probs = _queries.log_ratio(totals, log_z.masked_fill(totals == -math.inf, -math.inf), totals.dtype)
        return log_probs.masked_fill(self._sound[1][rows], math.nan)

    def token_totals(self, tokens: Tensor, packing: Packing) -> tuple[Tensor, Tensor]:
        """The ``[batch]`` log-sums over the alignments of some tokens, and whether the rules refuse their text."""
        score = self._pattern_scores(tokens, packing)
        if self.rules.words is not None:
            texts = ("".join(self.rules.pieces[token] for token in row if token >= 0) for row in tokens.tolist())
            score = score + self._stacked([self._word_score(text) for text in texts])
        whole, normaliser = self.whole.scored(self._sound[0], None), self._pool_sums[1]
        return log_alignments(whole, normaliser, tokens, packing, self.rules.blank) + score, score == -math.inf

    def text_totals(self, texts: Sequence[str], rows: Sequence[int]) -> tuple[Tensor, Tensor]:
        """The same for the labellings of each of these rows that have the words of its text."""
        totals, refused = [], []
        for row, text in zip(rows, texts, strict=True):
            score, found = self._word_score(text), self._spelled(row, text, best=False)
            refused.append(found is None or bool(score == -math.inf))
            if found is not None and found[0].potentials.shape[1]:
                score = score + found[0].sent_home(_queries.evaluate(found[0]))[0]
            elif found is None or text.split() or self._of_no_frames == -math.inf:
                score = score - math.inf
            totals.append(score)
        return self._stacked(totals), torch.tensor(refused, dtype=torch.bool)

    def _stacked(self, scores: list[Tensor]) -> Tensor:
        return torch.stack(scores) if scores else self._pool_sums[1].new_zeros(0)

    def _word_score(self, text: str) -> Tensor:
        """What a text's words score in float64, or ``-inf`` if the lexicon lacks one. Its spacing changes nothing."""
        assert self._weight is not None
        scorer = self.whole.model.table(_scorer)
        fixed = float(self._scales.scores(scorer.measures(text))[0]) if scorer.allows(text) else -math.inf
        columns = torch.tensor(scorer.hotwords(text), dtype=torch.int64, device=self._weight.device)
        return self._weight[len(self.rules.patterns) + columns].double().sum() + fixed

    def _pattern_scores(self, tokens: Tensor, packing: Packing) -> Tensor:
        """The ``[batch]`` score that the patterns give some tokens, or ``-inf`` if an expression refuses their text.

        Every alignment has the same, so this scores the one with a blank on each side of each token.
        """
        assert self._weight is not None
        plain, blank = without_words(self.whole.model), self.rules.blank
        model, labels = pooling(plain).model, tokens.new_full((len(tokens), 2 * tokens.shape[1] + 1), blank)
        labels[:, 1::2] = packing.pack(tokens, blank)
        weight = pad(self._weight[: len(self.rules.patterns)], (model.num_labels, 0)).double()
        batch = Batch(model, weight.new_zeros(()).expand(*labels.shape, model.num_labels), weight, None)
        pooled = pools_on(plain, self.whole.potentials).pooled(labels)
        return _queries.score(batch, pooled, batch.full_mask(), torch.float64)

    def _spelled(self, row: int, text: str, best: bool) -> tuple[Batch, Indices] | None:
        """One row under the ``spelling_model`` of a text, and the label that each of that model's stands for."""
        assert self._weight is not None
        if (found := spelling_model(self.whole.model, text)) is None:
            return None
        (model, labels), kept = found, self.whole.full_mask()[row]
        logits, normaliser = self._rows[row], self._pool_sums[1][row, :, None]
        silent, own = (logits[:, list(used)][kept].double() for used in (self._pools.silent, labels[1:].tolist()))
        silent = silent.amax(1) if best else log_sum(silent, 1)
        scores = torch.cat([silent[:, None], own], 1) - normaliser[kept]
        return self._batch(model, scores[None], self._weight[: len(self.rules.patterns)], None), labels

    @cached_property
    def _rows(self) -> tuple[Tensor, ...]:
        """Taken apart once, since indexing each row would give each a gradient as large as the batch."""
        return self._sound[0].unbind(0)
