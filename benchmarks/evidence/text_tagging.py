"""Softmax, first-order and pattern output layers on the default text encoder.

python -m benchmarks.evidence.text_tagging TRAIN DEV TEST
"""

import json
import statistics
import tempfile
import time
from pathlib import Path

from patterncrf_training import ModelOptions, TrainingOptions, fit_tagger

from benchmarks.evidence.comparison import QUIET, argument_parser, compare

MODELS = {
    "softmax": ModelOptions(max_length=1, unconstrained=True),
    "first-order": ModelOptions(max_length=2),
    "patterns": ModelOptions(),
}


def main() -> None:
    parser = argument_parser(__doc__)
    for name in ("train", "dev", "test"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()

    def measure(head: str, seed: int) -> dict[str, float]:
        training = TrainingOptions(seed=seed, max_epochs=arguments.max_epochs)
        with tempfile.TemporaryDirectory() as folder:
            out, started = Path(folder, "model"), time.process_time()
            tagger = fit_tagger(
                arguments.train, out, dev_file=arguments.dev, model=MODELS[head], training=training, trainer=QUIET
            )
            minutes = (time.process_time() - started) / 60
            epochs = json.loads((out / "tagger.json").read_text())["training"]["epochs"]
        assert tagger is not None
        dev, test = tagger.evaluate(arguments.dev), tagger.evaluate(arguments.test)
        key, name = ("span_f1", "span F1") if tagger.scheme else ("accuracy", "accuracy")
        return {
            f"Dev {name}, %": 100 * dev[key],
            f"Test {name}, %": 100 * test[key],
            **({"Invalid test sequences": test["invalid_sequences"]} if tagger.scheme else {}),
            "Seconds per epoch": statistics.mean(epoch["cpu_seconds"] for epoch in epochs),
            "Minutes in all": minutes,
        }

    compare(arguments, measure)


if __name__ == "__main__":
    main()
