"""The model by plain enumeration. It shares no code with the library and takes only its two anchor constants."""

import itertools
import math

import numpy as np

from torch_patterncrf import END, START


def ends(pattern, labels):
    """The steps at which a pattern of label indices ends in a labelling. A function gives them itself."""
    if callable(pattern):
        return pattern(labels)
    body = tuple(symbol for symbol in pattern if symbol not in (START, END))
    return [
        stop - 1
        for stop in range(len(body), len(labels) + 1)
        if tuple(labels[stop - len(body) : stop]) == body
        and (pattern[0] is not START or stop == len(body))
        and (pattern[-1] is not END or stop == len(labels))
    ]


def log_sum(scores):
    peak = max(scores, default=-math.inf)
    return peak if peak == -math.inf else peak + math.log(math.fsum(math.exp(score - peak) for score in scores))


class Row:
    """Every labelling of one sequence.

    Args:
        patterns: All patterns in column order, single labels included, as tuples of label indices and anchors.
        potentials: ``[time, labels]`` or ``[time, patterns]``.
    """

    def __init__(self, num_labels, patterns, potentials, weight=None, mask=None, forbidden=()):
        potentials = np.asarray(potentials, dtype=np.float64)
        self.time, self.num_labels, self.num_patterns = len(potentials), num_labels, len(patterns)
        self.positions = [t for t in range(self.time) if mask is None or mask[t]]
        self.matches, self.scores, self.refused = {}, {}, set()
        for labels in itertools.product(range(num_labels), repeat=len(self.positions)):
            found = [(self.positions[step], k) for k, pattern in enumerate(patterns) for step in ends(pattern, labels)]
            terms = [potentials[t, k] for t, k in found if k < potentials.shape[1]]
            terms += [float(weight[k]) for _, k in found if weight is not None]
            if any(ends(pattern, labels) for pattern in forbidden):
                self.refused.add(labels)
            banned = -math.inf in terms or labels in self.refused
            self.matches[labels] = found
            self.scores[labels] = -math.inf if banned else math.fsum(terms)
        self.log_z = log_sum(list(self.scores.values()))
        self.feasible = self.log_z > -math.inf
        self.best = max(self.scores.values())
        self.log_probs = {labels: score - self.log_z for labels, score in self.scores.items() if score > -math.inf}

    def labels_of(self, tags):
        """The labelling that a row of tags stands for."""
        return tuple(int(tags[t]) for t in self.positions)

    def indicator(self, labels):
        """``[time, patterns]``: 1 where a pattern ends in the labelling."""
        result = np.zeros((self.time, self.num_patterns))
        for position, column in self.matches[labels]:
            result[position, column] = 1
        return result

    def marginals(self):
        """``[time, patterns]``."""
        result = np.zeros((self.time, self.num_patterns))
        for labels, log_prob in self.log_probs.items():
            result += math.exp(log_prob) * self.indicator(labels)
        return result

    def support(self):
        """``[time, patterns]``: whether some feasible labelling holds the pattern there."""
        return sum((self.indicator(labels) for labels in self.log_probs), np.zeros((self.time, self.num_patterns))) > 0

    def entropy(self):
        return -math.fsum(math.exp(log_prob) * log_prob for log_prob in self.log_probs.values())

    def kl(self, other):
        if any(labels not in other.log_probs for labels in self.log_probs):
            return math.inf
        return math.fsum(math.exp(own) * (own - other.log_probs[labels]) for labels, own in self.log_probs.items())

    def log_prob_where(self, keep):
        """The log-probability of the labellings for which ``keep(labels)`` holds."""
        return log_sum([log_prob for labels, log_prob in self.log_probs.items() if keep(labels)])


def dense_forward_backward(patterns, weight, potentials, forbidden=()):
    """Log Z, label marginals and the best score of a row too long to enumerate, by the textbook high-order chain.

    The state is the last few labels, with one extra symbol for "before the start". Anchors are not supported.
    """
    potentials = np.asarray(potentials)
    size = 1 + sum(len(pattern) == 1 for pattern in patterns)
    order = max(2, *map(len, [*patterns, *forbidden]))
    scores = np.zeros((len(potentials), *[size] * order))
    scores[..., -1] = -math.inf
    for column, pattern in enumerate(patterns):
        own = potentials[:, column] if column < potentials.shape[1] else np.zeros(len(potentials))
        scores[(..., *pattern)] += (own + weight[column]).reshape(-1, *[1] * (order - len(pattern)))
    for pattern in forbidden:
        scores[(..., *pattern)] = -math.inf

    start = np.full([size] * (order - 1), -math.inf)
    start[(-1,) * (order - 1)] = 0
    forward, best, log_z = [start], start, 0.0
    for step in scores:
        message = np.logaddexp.reduce(forward[-1][..., None] + step, 0)
        log_z += (total := np.logaddexp.reduce(message, None))
        forward.append(message - total)
        best = (best[..., None] + step).max(0)
    backward, marginals = np.zeros_like(start), np.zeros((len(potentials), size - 1))
    for index in reversed(range(len(potentials))):
        joint = np.logaddexp.reduce((forward[index + 1] + backward).reshape(-1, size), 0)
        marginals[index] = np.exp(joint - np.logaddexp.reduce(joint))[:-1]
        backward = np.logaddexp.reduce(scores[index] + backward, -1)
        backward -= backward.max()
    return log_z, marginals, best.max()
