"""Lexicons, hot words and back-off models by plain enumeration. It shares no code with the library."""

import itertools
import math
from collections import defaultdict

from text_oracle import Model, Row, log_sum, tokens_of


class Backoff:
    """A model given as a dict from each n-gram to its two logarithms to base 10. A space is the item ``<space>``."""

    def __init__(self, table, order, unit="word"):
        self.table, self.order, self.unit = table, order, unit
        self.known = {gram[0] for gram in table if len(gram) == 1} - {"<s>", "</s>", "<unk>"}

    def conditional(self, history, item):
        if (*history, item) in self.table:
            return self.table[(*history, item)][0]
        return self.table.get(history, (0, 0))[1] + self.conditional(history[1:], item) if history else -math.inf

    def log_prob(self, text):
        items = text.split() if self.unit == "word" else [c.replace(" ", "<space>") for c in " ".join(text.split())]
        history, total = ("<s>",), 0.0
        for item in [*(item if item in self.known else "<unk>" for item in items), "</s>"]:
            total += self.conditional(history[len(history) - min(len(history), self.order - 1) :], item)
            history += (item,)
        return total * math.log(10)

    def arpa(self):
        sizes = range(1, self.order + 1)
        lines = ["\\data\\", *(f"ngram {n}={sum(len(gram) == n for gram in self.table)}" for n in sizes)]
        for n in sizes:
            lines += ["", f"\\{n}-grams:"]
            listed = ((gram, *values) for gram, values in self.table.items() if len(gram) == n)
            lines += [f"{own}\t{' '.join(gram)}" + f"\t{backoff}" * bool(backoff) for gram, own, backoff in listed]
        return "\n".join([*lines, "", "\\end\\", ""])


def random_model(draw, items, unit):
    """Any n-grams at all: a prefix or a suffix may be missing, and ``-inf`` may stand anywhere."""
    order, items = draw.randint(1, 4), [*items, *["<unk>"] * (draw.random() < 0.7)]
    rare = draw.choice([0, 0, 0.1])

    def value(low, high):
        return draw.choice([-math.inf, -99.0]) if draw.random() < rare else round(draw.uniform(low, high), 3)

    grams = [(item,) for item in ["<s>", "</s>", *items]]
    for _ in range(draw.randint(0, 14) if order > 1 else 0):
        inner = draw.choices(items, k=draw.randint(0, order - 2))
        grams.append((draw.choice(["<s>", *items]), *inner, draw.choice(["</s>", *items])))
    return Backoff({gram: (value(-2, 0), draw.choice([0, *[value(-1, 0.5)] * 4])) for gram in grams}, order, unit)


class WordModel(Model):
    """The arguments of a reader, with a ``Backoff`` as ``lm`` and the weights as the values of ``hotwords``."""

    def __init__(self, lexicon=None, hotwords=None, lm=None, lm_weight=1, word_bonus=0, unknown_penalty=0, **rules):
        super().__init__(**rules)
        self.lexicon, self.hotwords, self.lm = lexicon, hotwords or {}, lm if lm_weight else None
        self.lm_weight, self.word_bonus, self.unknown_penalty = lm_weight, word_bonus, unknown_penalty
        self.hot = set(" ".join(self.hotwords).split())

    def allows(self, tokens):
        words = self.text(tokens).split()
        return super().allows(tokens) and (self.lexicon is None or set(words) <= {*self.lexicon, *self.hot})

    def bonus(self, tokens):
        words = self.text(tokens).split()
        total = super().bonus(tokens) + self.word_bonus * len(words)
        for start, stop in itertools.combinations(range(len(words) + 1), 2):
            total += self.hotwords.get(" ".join(words[start:stop]), 0)
        if self.lm:
            total += self.lm_weight * self.lm.log_prob(self.text(tokens))
        if self.lm and self.lm.unit == "word":
            total -= self.unknown_penalty * sum(len(word) for word in words if word not in self.lm.known | self.hot)
        return total


class WordRow(Row):
    """Also has, by the words of a text, their log-probability and the score of their best labelling."""

    def __init__(self, model, logits, blank_penalty=0.0):
        super().__init__(model, logits, blank_penalty)
        self.log_probs = {tokens: value for tokens, value in self.log_probs.items() if value > -math.inf}
        spellings, self.best = defaultdict(list), {}
        for tokens, value in self.log_probs.items():
            spellings[tuple(model.text(tokens).split())].append(value)
        self.by_words = {words: log_sum(values) for words, values in spellings.items()}
        for labels, score in sorted(self.scores.items(), key=lambda item: -item[1]):
            if score > -math.inf:
                self.best.setdefault(tuple(model.text(tokens_of(labels, model.blank)).split()), (score, labels))
