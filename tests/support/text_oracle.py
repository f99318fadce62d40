"""Rules over text by plain enumeration and Python's ``re``. It shares no code with the library."""

import itertools
import math
import re
from collections import defaultdict


def log_sum(scores):
    scores = list(scores)
    peak = max(scores, default=-math.inf)
    return peak if peak == -math.inf else peak + math.log(math.fsum(math.exp(score - peak) for score in scores))


def tokens_of(labels, blank):
    return tuple(label for label, _ in itertools.groupby(labels) if label != blank)


def ends_at(pattern, text, stop):
    """Whether a match ends just before ``text[stop]``. The look-ahead leaves ``$`` and ``\\b`` the whole text."""
    pattern = re.compile(pattern)
    return re.search(rf"(?:{pattern.pattern})(?=[\s\S]{{{len(text) - stop}}}\Z)", text, pattern.flags) is not None


class Model:
    """The arguments of a reader, with the weights as the values of ``patterns``."""

    def __init__(self, vocabulary, blank=0, grammar=None, forbidden=(), patterns=None):
        self.vocabulary, self.blank, self.forbidden, self.patterns = vocabulary, blank, forbidden, patterns or {}
        self.grammars = [] if grammar is None else grammar if isinstance(grammar, list) else [grammar]

    def text(self, tokens):
        return "".join(self.vocabulary[token] for token in tokens)

    def allows(self, tokens):
        text = self.text(tokens)
        return all(re.fullmatch(g, text) for g in self.grammars) and not any(re.search(f, text) for f in self.forbidden)

    def bonus(self, tokens):
        text, total, start = self.text(tokens), 0.0, 0
        for token in tokens:
            stops = range(start + 1, start + len(self.vocabulary[token]) + 1)
            total += sum(w for p, w in self.patterns.items() if any(ends_at(p, text, stop) for stop in stops))
            start += len(self.vocabulary[token])
        return total


class Row:
    """Every labelling of ``[frames, labels]`` logits, given as lists."""

    def __init__(self, model, logits, blank_penalty=0.0):
        by_tokens = defaultdict(dict)
        for labels in itertools.product(range(len(model.vocabulary)), repeat=len(logits)):
            score = sum(frame[label] for frame, label in zip(logits, labels, strict=True))
            by_tokens[tokens_of(labels, model.blank)][labels] = score
        plain = {tokens: log_sum(scores.values()) for tokens, scores in by_tokens.items()}
        bonus = {tokens: model.bonus(tokens) for tokens in plain if model.allows(tokens)}
        allowed = log_sum(plain[tokens] for tokens in bonus)
        self.log_fit = allowed if allowed == -math.inf else allowed - log_sum(plain.values())
        self.log_z = log_sum(plain[tokens] + bonus[tokens] for tokens in bonus)
        possible = [tokens for tokens in bonus if plain[tokens] > -math.inf]
        self.log_probs = {tokens: plain[tokens] + bonus[tokens] - self.log_z for tokens in possible}
        self.impossible = [tokens for tokens in plain if tokens not in self.log_probs]
        self.scores = {
            labels: score + bonus[tokens] - blank_penalty * labels.count(model.blank)
            for tokens in possible
            for labels, score in by_tokens[tokens].items()
        }
