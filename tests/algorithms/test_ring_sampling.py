"""Algorithm 2."""

import itertools
import math

import numpy as np
import pytest
import torch
from cases import DTYPES, assert_frequencies, cases
from hypothesis import given
from hypothesis import strategies as st

from torch_patterncrf import PatternSet, algorithms
from torch_patterncrf.algorithms._parts.alias import Distributions, alias_tables
from torch_patterncrf.algorithms._parts.plain import plain_batch, user_batch
from torch_patterncrf.algorithms._ring import forward_messages
from torch_patterncrf.algorithms._sampling import sample_from_messages

methods = pytest.mark.parametrize("method", ["direct", "alias"])


@methods
@given(case=st.sampled_from(DTYPES).flatmap(lambda dtype: cases(dtype, layer=False)))
def test_samples_have_the_frequencies_of_the_enumeration(method, case):
    def sample():
        options = {"num_samples": 1500, "method": method, "generator": torch.Generator().manual_seed(0)}
        return algorithms.ring_sample(case.patterns, case.potentials, case.mask, **options)

    rows = case.rows()
    if infeasible := [index for index, row in enumerate(rows) if not row.feasible]:
        with pytest.raises(ValueError, match=f"row {infeasible[0]}: it has no feasible labelling"):
            sample()
        return
    samples = sample()
    assert samples.shape == (1500, *case.potentials.shape[:2])
    assert samples.dtype == torch.int64
    assert case.mask is None or (samples[:, ~case.mask] == -100).all()
    for index, row in enumerate(rows):
        assert_frequencies(row, samples[:, index])


@methods
def test_a_generator_decides_the_samples_and_the_global_one_is_left_alone(method):
    patterns = PatternSet(3, [(0, 1), (1, 1, 2)])
    potentials = torch.randn(2, 20, len(patterns))
    state = torch.get_rng_state()
    first, again, other = (
        algorithms.ring_sample(patterns, potentials, method=method, generator=torch.Generator().manual_seed(seed))
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


@methods
@given(case=cases(scales=(30.0, 1e4, 8e307), layer=False))
def test_spoiled_messages_give_labels_in_range(method, case):
    batch = user_batch(case.patterns, case.potentials, case.mask)
    plain = plain_batch(batch)
    samples = sample_from_messages(plain, forward_messages(plain, torch.float64), 5, None, method)
    kept = samples[:, batch.full_mask()]
    assert ((kept >= 0) & (kept < case.num_labels)).all()


logit = st.one_of(st.floats(-40, 40), st.sampled_from([0.0, math.log(2), -math.inf]))


@given(distributions=st.lists(st.lists(logit, max_size=9), min_size=1, max_size=5).filter(any))
def test_alias_tables_hold_exactly_the_distributions(distributions):
    size = torch.tensor([len(logits) for logits in distributions])
    layout = Distributions(torch.repeat_interleave(size), size.cumsum(0) - size, size)
    capacity, threshold, alias = alias_tables(layout, torch.tensor([[*itertools.chain(*distributions)]], dtype=float))
    assert ((threshold >= 0) & (threshold <= capacity)).all()
    for logits, first in zip(distributions, layout.first.tolist(), strict=True):
        if max(logits, default=-math.inf) == -math.inf:
            continue
        masses = dict.fromkeys(range(first, first + len(logits)), 0)
        for bucket in masses:
            masses[bucket] += int(threshold[0, bucket])
            if rest := capacity - int(threshold[0, bucket]):
                masses[int(alias[0, bucket])] += rest
        held, expected = np.array(list(masses.values())) / (capacity * len(logits)), np.exp(logits)
        np.testing.assert_allclose(held, expected / expected.sum(), rtol=0, atol=1e-13)
        assert not held[expected == 0].any()
