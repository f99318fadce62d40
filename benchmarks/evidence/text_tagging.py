"""Softmax, first-order and pattern output layers on the default text encoder.

python -m benchmarks.evidence.text_tagging TRAIN DEV TEST

For docs/results.md, the slots are SNIPS in the split of monologg/JointBERT on GitHub, rewritten as two columns, and the
parts of speech are the UPOS tags at commit 15d613d of UniversalDependencies/UD_English-EWT. There are no pretrained
vectors. The CRFs forbid invalid BIO sequences, and the softmax does not.
"""

import tempfile
from pathlib import Path

from patterncrf_training import ModelOptions, TrainingOptions, fit_tagger

from benchmarks.evidence.comparison import QUIET, argument_parser, compare

MODELS = {
    "softmax": ModelOptions(max_length=1, unconstrained=True),
    "first-order": ModelOptions(max_length=2),
    "patterns": ModelOptions(),
    "encoder-scored": ModelOptions(potentials="position"),
}


def main() -> None:
    parser = argument_parser(__doc__, MODELS)
    parser.add_argument("--max-epochs", type=int, default=30)
    for name in ("train", "dev", "test"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()

    def measure(head: str, seed: int) -> dict[str, float]:
        training = TrainingOptions(seed=seed, max_epochs=arguments.max_epochs)
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "model")
            tagger = fit_tagger(
                arguments.train, out, dev_file=arguments.dev, model=MODELS[head], training=training, trainer=QUIET
            )
        assert tagger is not None
        dev, test = tagger.evaluate(arguments.dev), tagger.evaluate(arguments.test)
        key, name = ("span_f1", "span F1") if tagger.scheme else ("accuracy", "accuracy")
        return {
            f"Dev {name}, %": 100 * dev[key],
            f"Test {name}, %": 100 * test[key],
            **({"Invalid test sequences": test["invalid_sequences"]} if tagger.scheme else {}),
        }

    compare(arguments, measure)


if __name__ == "__main__":
    main()
