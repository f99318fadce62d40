"""Small random problems for property tests, with their enumeration."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from hypothesis import strategies as st
from oracle import Row

from torch_patterncrf import END, START, PatternSet

BACKENDS = ["ring", "torch", "numba"]
DTYPES = [torch.float32, torch.float64]
LOG_Z_TOLERANCE = {torch.float32: 1e-5, torch.float64: 1e-9}
MARGINAL_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-7}


@dataclass
class Case:
    num_labels: int
    longer: list
    potentials: torch.Tensor
    mask: torch.Tensor | None = None
    weight: torch.Tensor | None = None
    forbidden: tuple = ()
    scale: float = 1.0

    @property
    def patterns(self):
        return PatternSet(self.num_labels, self.longer)

    def rows(self):
        """The enumeration of each row."""
        patterns = [(label,) for label in range(self.num_labels)] + self.longer
        weight = None if self.weight is None else self.weight.tolist()
        masks = [None] * len(self.potentials) if self.mask is None else self.mask.tolist()
        return [
            Row(self.num_labels, patterns, row.detach().double().numpy(), weight, mask, self.forbidden)
            for row, mask in zip(self.potentials, masks, strict=True)
        ]

    def inputs(self, device):
        """A copy of the potentials, and the mask, on a device."""
        return self.potentials.to(device, copy=True), None if self.mask is None else self.mask.to(device)

    def layer(self, backend, device="cpu"):
        from torch_patterncrf import PatternCRF

        crf = PatternCRF(
            self.patterns,
            forbidden=self.forbidden,
            learn_weights=self.weight is not None,
            backend=backend,
            dtype=self.potentials.dtype,
        )
        if self.weight is not None:
            crf.weight.data.copy_(self.weight)
        return crf.to(device)


@st.composite
def words(draw, num_labels):
    body = draw(st.lists(st.integers(0, num_labels - 1), min_size=1, max_size=4))
    opens, closes = draw(st.sampled_from([(0, 0)] * 5 + [(1, 0), (0, 1), (1, 1)]))
    return (START,) * opens + tuple(body) + (END,) * closes


@st.composite
def longer_patterns(draw, num_labels):
    found = draw(st.lists(words(num_labels), max_size=8))
    if draw(st.booleans()):
        found += [word[cut] for word in found for cut in (slice(1, None), slice(-1))]
    if draw(st.integers(0, 3)) == 0:
        found += itertools.product(range(num_labels), repeat=2)
    return [word for word in dict.fromkeys(found) if len(word) > 1]


@st.composite
def cases(draw, dtype=torch.float64, scales=(1.0, 30.0, 1e4), infinite=True, layer=True):
    """With ``layer``, the case may have weights and forbidden patterns, which the paper's algorithms do not take."""
    num_labels = draw(st.integers(1, 3))
    longer = draw(longer_patterns(num_labels))
    batch, time = draw(st.sampled_from([2, 1, 3])), draw(st.sampled_from([4, 5, 3, 2, 1, 0]))
    columns = num_labels + draw(st.sampled_from([len(longer), 0]))
    scale = draw(st.sampled_from(scales))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))

    def scores(*shape):
        values = random.uniform(-scale, scale, shape)
        values[random.random(shape) < draw(st.sampled_from([0, 0, 0.1, 0.4] if infinite else [0]))] = -math.inf
        return torch.tensor(values, dtype=dtype)

    potentials = scores(batch, time, columns)
    mask = torch.tensor(random.random((batch, time)) < 0.7) if draw(st.booleans()) else None
    if mask is not None:
        potentials[~mask] = math.nan
    weight = scores(num_labels + len(longer)) if layer and draw(st.booleans()) else None
    forbidden = draw(st.lists(words(num_labels), max_size=3)) if layer and infinite and draw(st.booleans()) else []
    return Case(num_labels, longer, potentials, mask, weight, tuple(forbidden), scale)


def random_patterns(num_labels, count, lengths=(2, 5), seed=0):
    """A set with ``count`` uniformly random patterns besides the single labels."""
    random, found = np.random.default_rng(seed), {}
    while len(found) < count:
        found[tuple(random.integers(num_labels, size=random.integers(lengths[0], lengths[1] + 1)).tolist())] = None
    return PatternSet(num_labels, found)


def assert_log_close(actual, expected, tolerance):
    """Relative above 1 and absolute below; infinities must be equal."""
    actual = float(actual)
    assert actual == expected or abs(actual - expected) <= tolerance * max(1.0, abs(expected)) < math.inf


def assert_frequencies(row, samples):
    """Samples ``[count, time]`` are feasible, and each labelling's count is within five standard deviations."""
    drawn, counts = np.unique(samples.numpy()[:, row.positions], axis=0, return_counts=True)
    seen = dict(zip(map(tuple, drawn.tolist()), counts.tolist(), strict=True))
    assert set(seen) <= set(row.log_probs)
    for labels, log_prob in row.log_probs.items():
        mean = len(samples) * math.exp(log_prob)
        assert abs(seen.get(labels, 0) - mean) <= 5 * math.sqrt(mean) + 3
