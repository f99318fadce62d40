"""A fine-tuned tagger in transformers' stock pipeline and after from_classifier, on persons and locations.

python -m benchmarks.evidence.kept_head DEV TEST

The files are those of WNUT-17 (Derczynski et al. 2017): a word and its BIO label on each line. Nothing is trained.

They are in leondz/emerging_entities_17 on GitHub, and hold text from social media, while the model was trained on news.
The run takes about seven minutes of one core.

- "Words" passes the file's own words, and "text" joins them with spaces, so that the pipeline cuts some at punctuation.
- Labels are invalid if an I- follows neither a B- nor an I- of its type. A word is split if a span begins or ends
  inside it. A span is right if its characters and its type are.
- The best repair gives each word the label of its first piece, and drops an I- that continues nothing. It and the best
  strategy were chosen on DEV, among three repairs and five strategies.
- The intervals are from 2,000 paired resamplings of the sentences.
"""

import argparse
import functools
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import transformers

from torch_patterncrf import hf

TYPES = {"person": "PER", "location": "LOC"}
"""The types that are scored, from the file's name for each to the model's."""
STRATEGIES = ("none", "simple", "first", "average", "max")

Span = tuple[int, int, str]
"""The first character, the character after the last, and the type."""
Bounds = list[tuple[int, int]]
"""For each word of a sentence, its first character and the character after its last."""


def read(path: Path) -> Iterator[tuple[list[str], list[str]]]:
    """Yield each sentence's words and labels. A label of a type that is not scored becomes O."""
    lines = (line.split() for line in path.read_text(encoding="utf-8").split("\n"))
    for filled, group in itertools.groupby(lines, bool):
        if filled:
            words, labels = zip(*group, strict=True)
            yield list(words), [label[:2] + TYPES[label[2:]] if label[2:] in TYPES else "O" for label in labels]


def spans_of(labels: list[str], bounds: Bounds, *, strict: bool = False) -> set[Span]:
    """Read the spans of a BIO labelling. A stray I- opens a span, as for conlleval, or with ``strict`` is dropped."""
    found: list[Span] = []
    open_type = None
    for label, (start, stop) in zip(labels, bounds, strict=True):
        if label == f"I-{open_type}":
            found[-1] = found[-1][0], stop, label[2:]
        elif label.startswith("B-" if strict else ("B-", "I-")):
            found.append((start, stop, label[2:]))
            open_type = label[2:]
        else:
            open_type = None
    return {span for span in found if span[2] in TYPES.values()}


def is_invalid(labels: list[str]) -> bool:
    """Whether an I- of a scored type follows neither a B- nor an I- of that type."""
    pairs = itertools.pairwise(["O", *labels])
    return any(now[:2] == "I-" and now[2:] in TYPES.values() and before[2:] != now[2:] for before, now in pairs)


def word_labels(units: list[dict[str, Any]], bounds: Bounds) -> list[str]:
    """Give each of the file's words the label of the first unit within it, or O if it has none."""
    return [next((unit["entity"] for unit in units if start <= unit["start"] < stop), "O") for start, stop in bounds]


def widened(spans: set[Span], bounds: Bounds) -> set[Span]:
    """Widen each span to whole words, and join the spans that then overlap under the type of the first."""
    result: list[Span] = []
    for first, last, kind in sorted(spans):
        touched = [(start, stop) for start, stop in bounds if start < last and first < stop]
        if result and touched[0][0] < result[-1][1]:
            result[-1] = result[-1][0], touched[-1][1], result[-1][2]
        else:
            result.append((touched[0][0], touched[-1][1], kind))
    return set(result)


class Stock(transformers.TokenClassificationPipeline):
    """The stock pipeline, which also keeps the labelled pieces or words that it last joined into spans."""

    units: list[dict[str, Any]]

    def group_entities(self, entities: list[dict[str, Any]]) -> list[dict[str, Any]]:
        self.units = entities
        return super().group_entities(entities)


def predictions(stock: Stock, ours: Any, words: list[str], bounds: Bounds) -> Iterator[tuple[str, set[Span], bool]]:
    """Yield the name of each way to tag a sentence, with the spans that it finds and whether its labels are invalid."""

    def run(tagger: Any, form: str, strategy: str) -> Any:
        given = [words] if form == "words" else [" ".join(words)]
        return tagger(given, is_split_into_words=form == "words", aggregation_strategy=strategy, ignore_labels=[])[0]

    def scored(groups: list[dict[str, Any]]) -> set[Span]:
        return {(g["start"], g["end"], g["entity_group"]) for g in groups if g["entity_group"] in TYPES.values()}

    for form in "text", "words":
        for strategy in STRATEGIES:
            name, result = f"stock | {form} | {strategy}", run(stock, form, strategy)
            units = result if strategy == "none" else stock.units
            labels, by_word = [unit["entity"] for unit in units], word_labels(units, bounds)
            if strategy == "none":  # It joins nothing, so each labelled piece is a result of its own.
                spans = scored([unit | {"entity_group": unit["entity"][2:]} for unit in units])
            else:
                spans = scored(result)
            yield f"{name} | as returned", spans, is_invalid(labels)
            yield f"{name} | widened", widened(spans, bounds), is_invalid(labels)
            yield f"{name} | by word", spans_of(by_word, bounds), is_invalid(by_word)
            yield f"{name} | by word, strict", spans_of(by_word, bounds, strict=True), False
        invalid = is_invalid([unit["entity"] for unit in run(ours, form, "none")])
        yield f"from_classifier | {form} | simple | as returned", scored(run(ours, form, "simple")), invalid


def measure(stock: Stock, ours: Any, path: Path) -> dict[str, list[Counter[str]]]:
    """Return, for each way to tag, the counts of each sentence of a file."""
    counts: dict[str, list[Counter[str]]] = {}
    for words, labels in read(path):
        starts = itertools.accumulate((len(word) + 1 for word in words), initial=0)
        bounds = [(start, start + len(word)) for start, word in zip(starts, words, strict=False)]
        gold = spans_of(labels, bounds)
        for name, spans, invalid in predictions(stock, ours, words, bounds):
            edges = {edge for span in spans for edge in span[:2]}
            split = sum(any(start < edge < stop for edge in edges) for start, stop in bounds)
            row = Counter(right=len(spans & gold), found=len(spans), gold=len(gold), invalid=int(invalid), split=split)
            counts.setdefault(name, []).append(row)
    return counts


def table(rows: list[Counter[str]]) -> torch.Tensor:
    """Return ``[sentences, 2]``: the numerator and the denominator of F1 in percent."""
    return torch.tensor([[200.0 * row["right"], row["found"] + row["gold"]] for row in rows], dtype=torch.float64)


def f1(rows: list[Counter[str]]) -> float:
    numerator, denominator = table(rows).sum(0)
    return float(numerator / denominator.clamp(min=1))


def interval(ours: list[Counter[str]], theirs: list[Counter[str]]) -> list[float]:
    """Return the 95 % interval of the difference in F1, from 2,000 paired resamplings of the sentences."""
    drawn = torch.randint(len(ours), (2000, len(ours)), generator=torch.Generator().manual_seed(0))
    first, second = (sums[:, 0] / sums[:, 1].clamp(min=1) for sums in (table(r)[drawn].sum(1) for r in (ours, theirs)))
    return (first - second).quantile(first.new_tensor([0.025, 0.975])).tolist()


def remember_outputs(encoder: Any) -> None:
    """Make the encoder, which all the pipelines share, run only once for pieces that it has just seen."""
    forward = encoder.forward
    once = functools.lru_cache(4)(lambda ids: forward(torch.tensor([ids]), return_dict=True))
    encoder.forward = lambda input_ids, **_: once(tuple(input_ids[0].tolist()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dev", type=Path, help="the file on which the stock pipeline's best setting is chosen")
    parser.add_argument("test", type=Path)
    parser.add_argument("--model", default="dslim/bert-base-NER")
    arguments = parser.parse_args()

    tokenizer = transformers.AutoTokenizer.from_pretrained(arguments.model)
    before = transformers.AutoModelForTokenClassification.from_pretrained(arguments.model)
    after = hf.PatternCRFForTokenClassification.from_classifier(before)
    remember_outputs(before.base_model)
    stock = Stock(model=before, tokenizer=tokenizer, device="cpu")
    ours = transformers.pipeline("token-classification", model=after, tokenizer=tokenizer, device="cpu")
    dev, test = measure(stock, ours, arguments.dev), measure(stock, ours, arguments.test)

    print("| Tagger | Input | Strategy | Spans | Dev F1 | Test F1 | Precision | Recall | Invalid | Split words |")
    print("|---" * 10 + "|")
    for name, rows in test.items():
        total = sum(rows, Counter[str]())
        shares = (100 * total["right"] / max(1, total[key]) for key in ("found", "gold"))
        figures = " | ".join(f"{value:.1f}" for value in (f1(dev[name]), f1(rows), *shares))
        print(f"| {name} | {figures} | {total['invalid']} | {total['split']} |")
    print(f"\nThe test file has {len(rows)} sentences and {total['gold']} spans.")
    for form, ending in itertools.product(("text", "words"), ("as returned", "")):
        rivals = [name for name in dev if name.startswith(f"stock | {form}") and name.endswith(ending)]
        best = max(rivals, key=lambda name: f1(dev[name]))
        own = test[f"from_classifier | {form} | simple | as returned"]
        low, high = interval(own, test[best])
        lead = f"{f1(own) - f1(test[best]):+.1f} ({low:+.1f} to {high:+.1f})"
        print(f"Best on dev, {ending or 'with any repair'}: {best}. Test F1 of from_classifier minus that: {lead}")


if __name__ == "__main__":
    main()
