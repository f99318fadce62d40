"""A first-order CRFsuite model with word, affix and shape features, as a yardstick for the default tagger.

python -m benchmarks.evidence.crfsuite_baseline TRAIN TEST
"""

import argparse
import re
import tempfile
from pathlib import Path

import pycrfsuite
from patterncrf_training import FileOptions
from patterncrf_training.metrics import LabelScores
from patterncrf_training.readers import read_labelled
from patterncrf_training.schemes import choose_scheme


def shape(token: str) -> str:
    classes = "".join("X" if c.isupper() else "x" if c.isalpha() else "9" if c.isdigit() else c for c in token)
    return re.sub(r"(.)\1+", r"\1", classes)


def features(tokens: list[str]) -> list[list[str]]:
    words, shapes = (["", "", *map(view, tokens), "", ""] for view in (str.lower, shape))
    return [
        [f"word{offset}={words[i + offset]}" for offset in range(-2, 3)]
        + [f"shape{offset}={shapes[i + offset]}" for offset in range(-1, 2)]
        + [f"prefix{n}={words[i][:n]}" for n in range(1, 4)]
        + [f"suffix{n}={words[i][-n:]}" for n in range(1, 5)]
        for i in range(2, len(tokens) + 2)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("test")
    arguments = parser.parse_args()
    train, test = (read_labelled(path, FileOptions())[0] for path in (arguments.train, arguments.test))

    trainer = pycrfsuite.Trainer(params={"c1": 0.1, "c2": 0.1, "max_iterations": 100}, verbose=False)
    for sentence in train:
        trainer.append(features(sentence.tokens), sentence.tags)
    with tempfile.TemporaryDirectory() as folder:
        trainer.train(str(Path(folder, "model")))
        tagger = pycrfsuite.Tagger()
        tagger.open(str(Path(folder, "model")))
        scores = LabelScores(tagger.labels(), choose_scheme(train, "auto"))
        scores.update([tagger.tag(features(sentence.tokens)) for sentence in test], [gold.tags for gold in test])
    for name, value in scores.compute().items():
        print(f"{name}: {round(value, 4)}")


if __name__ == "__main__":
    main()
