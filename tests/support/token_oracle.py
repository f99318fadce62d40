"""A ``TokenCRF`` by plain enumeration, over the tokens "abc"[:n]. It shares no code with the library."""

import itertools
import math
import re
from collections import defaultdict

import numpy as np
from oracle import ends, log_sum
from rule_cases import ends_at

from torch_patterncrf import END, START

WAIT = -100


def is_word(pattern):
    """Whether a pattern is a word without anchors. An expression is a string for ``re``."""
    return isinstance(pattern, tuple) and START not in pattern and END not in pattern


def contexts_of(patterns):
    prefixes = {pattern[:size] for pattern in patterns if is_word(pattern) for size in range(len(pattern))}
    return sorted(prefixes, key=lambda prefix: (len(prefix), prefix))


def text_of(tokens):
    return "".join("abc"[token] for token in tokens)


def matches(pattern, tokens):
    """The tokens with which a pattern ends although the row might go on, and whether it ends only because it stops."""
    if isinstance(pattern, str):
        text = text_of(tokens)
        # With one more character behind it, a match cannot have needed the end.
        inner = [step for step in range(len(text)) if ends_at(pattern, text[: step + 1] + "#", step)]
        return inner, bool(text) and len(text) - 1 not in inner and ends_at(pattern, text, len(text) - 1)
    found = ends(pattern, tokens)
    return ([], bool(found)) if pattern[-1] is END else (found, False)


class Frames:
    """Every way in which the kept frames of one row can emit or wait. Such a *path* has a token or ``WAIT`` for each.

    Args:
        patterns: All patterns in column order, single labels included.
        potentials: ``[frames, labels + 1]`` or ``[frames, columns]``.
        grammar: A string for ``re``.
    """

    def __init__(self, num_labels, patterns, potentials, weight=None, mask=None, forbidden=(), grammar=None):
        potentials, contexts = np.asarray(potentials, dtype=np.float64), contexts_of(patterns)
        self.words = [pattern if is_word(pattern) else None for pattern in patterns] + contexts
        self.positions = [t for t in range(len(potentials)) if mask is None or mask[t]]
        self.shape = len(potentials), len(self.words)
        narrow = potentials.shape[1] < len(self.words)
        self.given = [*range(num_labels), len(patterns)] if narrow else list(range(len(self.words)))
        scores = np.zeros(self.shape)
        scores[:, self.given] = potentials

        self.reads, self.scores, self.paths_of, found = {}, {}, defaultdict(list), {}
        for path in itertools.product([*range(num_labels), WAIT], repeat=len(self.positions)):
            tokens = tuple(token for token in path if token != WAIT)
            if tokens not in found:
                banned = any(any(matches(pattern, tokens)) for pattern in forbidden)
                allowed = not banned and (grammar is None or re.fullmatch(grammar, text_of(tokens)))
                found[tokens] = [matches(pattern, tokens) for pattern in patterns] if allowed else None
            if found[tokens] is None:
                continue
            reads, count = [], 0
            for position, token in zip(self.positions, path, strict=True):
                if token == WAIT:
                    so_far = tokens[:count]
                    suffixes = {so_far[start:] for start in range(count + 1)}
                    reads += [(position, len(patterns) + c) for c, word in enumerate(contexts) if word in suffixes]
                else:
                    reads += [(position, k) for k, (inner, _) in enumerate(found[tokens]) if count in inner]
                    count += 1
            reads += [(self.positions[-1], k) for k, (_, at_end) in enumerate(found[tokens]) if at_end]
            terms = [scores[read] for read in reads] + [float(weight[k]) for _, k in reads if weight is not None]
            if -math.inf not in terms:
                self.reads[path], self.scores[path] = reads, math.fsum(terms)
                self.paths_of[tokens].append(path)
        self.log_z = log_sum(list(self.scores.values()))

    def log_prob(self, tokens):
        paths = self.paths_of.get(tuple(tokens))
        return log_sum([self.scores[path] for path in paths]) - self.log_z if paths else -math.inf

    def marginals(self, tokens=None):
        """``[frames, columns]``, over all paths or over those with the given tokens."""
        paths = list(self.scores) if tokens is None else self.paths_of.get(tuple(tokens), [])
        total, result = log_sum([self.scores[path] for path in paths]), np.zeros(self.shape)
        for path in paths:
            for read in self.reads[path]:
                result[read] += math.exp(self.scores[path] - total)
        return result

    def path(self, tokens, frames):
        emitted = dict(zip(frames, tokens, strict=True))
        assert list(frames) == [position for position in self.positions if position in emitted]
        return tuple(emitted.get(position, WAIT) for position in self.positions)

    def longest_words(self, path):
        """For each kept frame, the position and the column of the longest word that it reads."""
        words = [(position, k) for position, k in self.reads[path] if self.words[k] is not None]
        return [
            max((read for read in words if read[0] == t), key=lambda read: len(self.words[read[1]]))
            for t in self.positions
        ]

    def expected_hits(self, parts_of):
        """For each path, how many of its parts a random path is expected to share."""
        parts, chance = {path: parts_of(path) for path in self.scores}, defaultdict(float)
        for path, own in parts.items():
            for part in own:
                chance[part] += math.exp(self.scores[path] - self.log_z)
        return {path: math.fsum(chance[part] for part in own) for path, own in parts.items()}

    def confidences(self, path):
        """For each token, the best support of a longest word that holds it."""
        marginals, longest = self.marginals(), self.longest_words(path)
        words = [
            (t, k if len(self.given) == len(self.words) else token)
            for (t, k), token in zip(longest, path, strict=True)
            if token != WAIT
        ]
        edges = [-1, *(t for t, _ in words), len(marginals)]
        best = np.zeros(len(words))
        for index, (_, k) in enumerate(words):
            held = slice(index + 1 - len(self.words[k]), index + 1)
            best[held] = np.maximum(best[held], marginals[edges[index] + 1 : edges[index + 2], k].sum())
        return best.clip(max=1)
