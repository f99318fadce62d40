"""Count the operations that the paper's algorithms perform at each position, and print them as two tables.

Nothing is timed, so the output is the same on any machine. Run: python benchmarks/operation_counts.py
"""

from __future__ import annotations

import math
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torch_patterncrf import PatternSet, algorithms, semirings
from torch_patterncrf._models import label_model
from torch_patterncrf.diagnostics import record_recomputations

Count = Callable[[PatternSet, int], int]
"""The operations for one sequence of a given length."""


class CountingSemiring:
    """Counts the additions and multiplications that are asked of a semiring of scalars."""

    def __init__(self, semiring: semirings.Semiring) -> None:
        self.semiring, self.operations = semiring, 0
        self.zero, self.one, self.idempotent = semiring.zero, semiring.one, semiring.idempotent

    def from_scores(self, scores: Tensor) -> Tensor:
        return self.semiring.from_scores(scores)

    def add(self, left: Tensor, right: Tensor) -> Tensor:
        self.operations += left.numel()
        return self.semiring.add(left, right)

    def multiply(self, left: Tensor, right: Tensor) -> Tensor:
        self.operations += left.numel()
        return self.semiring.multiply(left, right)


class ElementCounter(TorchDispatchMode):
    """Counts, by operator, the elements that PyTorch computes on. Copies and views are free."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.strip("_")
        if name in ("index_add", "scatter_reduce"):
            self.counts[name] += args[3].numel()
        elif name in ("sum", "cumsum", "amax", "max", "argmax", "any", "all", "softmax", "linalg_vector_norm"):
            self.counts[name] += args[0].numel()
        elif name == "searchsorted":
            self.counts[name] += result.numel() * args[0].shape[-1].bit_length()
        elif name.startswith("fft"):
            signal = result if args[0].is_complex() else args[0]
            self.counts[name] += signal.numel() * round(math.log2(signal.shape[args[1][0]]))
        elif name != "clone" and (torch.Tag.pointwise in func.tags or name.startswith(("rand", "masked_fill"))):
            self.counts[name] += result.numel()
        return result


def _potentials(patterns: PatternSet, length: int) -> Tensor:
    return torch.rand(1, length, len(patterns), dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def semiring_operations(
    semiring: semirings.Semiring, method: Literal["dense", "sparse"], patterns: PatternSet, length: int
) -> int:
    counter = CountingSemiring(semiring)
    algorithms.semiring_sum(patterns, _potentials(patterns, length), semiring=counter, method=method)
    return counter.operations


def element_counts(algorithm: Callable[..., Any], patterns: PatternSet, length: int, **options: Any) -> Counter[str]:
    potentials = _potentials(patterns, length)
    with record_recomputations() as recomputed, ElementCounter() as counter:
        algorithm(patterns, potentials, **options)
    if recomputed:
        raise RuntimeError(f"counted a recomputation instead of the algorithm: {recomputed}")
    return counter.counts


def element_operations(algorithm: Callable[..., Any], patterns: PatternSet, length: int, **options: Any) -> int:
    return element_counts(algorithm, patterns, length, **options).total()


def per_sample(method: str, patterns: PatternSet, length: int) -> int:
    """What a second sample adds."""
    one, two = (
        element_operations(algorithms.ring_sample, patterns, length, method=method, num_samples=n) for n in (1, 2)
    )
    return two - one


def before_sampling(patterns: PatternSet, length: int) -> int:
    """Algorithm 1 and the alias tables."""
    return element_operations(algorithms.ring_sample, patterns, length, method="alias", num_samples=0)


def comparisons(patterns: PatternSet, length: int) -> int:
    """Those of Algorithm 6's recurrence."""
    return element_counts(algorithms.nonnegative_map, patterns, length)["scatter_reduce"]


def circuit_operations(patterns: PatternSet, length: int) -> int:
    """An addition per gate; a multiplication and an addition per arc; for phi, a multiplication per prefix."""
    model = label_model(patterns)
    return length * (
        len(model.circuit.gates) + 2 * len(model.circuit.arc_set) + len(model.circuit.automaton.step_sets.parent) - 1
    )


SEMIRING_COUNTS: dict[str, Count] = {
    "Algorithm 4": partial(semiring_operations, semirings.LOG, "dense"),
    "Algorithm 5, `LOG`": partial(semiring_operations, semirings.LOG, "sparse"),
    "Algorithm 5, `MAX`": partial(semiring_operations, semirings.MAX, "sparse"),
    "The layer's circuit": circuit_operations,
}
ELEMENT_COUNTS: dict[str, Count] = {
    "Algorithm 1": partial(element_operations, algorithms.ring_log_partition),
    "Algorithm 2, direct, each sample": partial(per_sample, "direct"),
    "Algorithm 2, alias, preparation": before_sampling,
    "Algorithm 2, alias, each sample": partial(per_sample, "alias"),
    "Algorithm 3": partial(element_operations, algorithms.explicit_marginals),
    "Algorithm 6": partial(element_operations, algorithms.nonnegative_map),
    "Algorithm 6, comparisons only": comparisons,
}


def per_position(count: Count, patterns: PatternSet, length: int = 1) -> int:
    """What one more position adds."""
    return count(patterns, length + 1) - count(patterns, length)


def random_set(num_labels: int, num_prefixes: int) -> PatternSet:
    """Uniformly random patterns of 2 to 6 labels, with exactly that many non-empty prefixes."""
    generator = random.Random(0)
    words: list[tuple[int, ...]] = []
    prefixes: set[tuple[int, ...]] = {(label,) for label in range(num_labels)}
    while len(prefixes) < num_prefixes:
        word = tuple(generator.choices(range(num_labels), k=generator.randint(2, 6)))
        new = {word[:stop] for stop in range(1, len(word) + 1)} - prefixes
        if 0 < len(new) <= num_prefixes - len(prefixes):
            words.append(word)
            prefixes |= new
    return PatternSet(num_labels, words)


def main() -> None:
    sizes = [(10, 750), (10, 3000), (10, 12000), (100, 3000), (1000, 3000)]
    sets = [random_set(*size) for size in sizes]
    for title, counts in [("Semiring operations", SEMIRING_COUNTS), ("Element operations", ELEMENT_COUNTS)]:
        print(f"| {title} per position |", " | ".join(f"D = {d:,}, P = {p:,}" for d, p in sizes), "|")
        print("|---" + "|---:" * len(sizes) + "|")
        for name, count in counts.items():
            print(f"| {name} |", " | ".join(f"{per_position(count, patterns):,}" for patterns in sets), "|")
        print()


if __name__ == "__main__":
    main()
