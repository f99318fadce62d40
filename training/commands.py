"""What each command does and prints. Results go to standard output, progress to standard error."""

import io
import json
import logging
import os
import statistics
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .disk import writing
from .errors import InputError
from .options import FileOptions, ModelOptions, TrainingOptions

if TYPE_CHECKING:
    from .tagger.tagger import Tagger

CONFIGS = Path(__file__).with_name("experiments")


def _options(kind: Any, arguments: Any) -> Any:
    """An instance of the options dataclass ``kind``, filled from the parsed arguments."""
    return kind(**{option.name: arguments[option.name] for option in fields(kind) if option.name in arguments})


@contextmanager
def _lightning() -> Iterator[None]:
    """Run Lightning without its banners, and with its progress bars on standard error.

    An error in its configuration becomes an :class:`InputError`, and SIGTERM gives exit status 143.
    """
    from lightning.fabric.utilities.exceptions import MisconfigurationException
    from lightning.pytorch.utilities.exceptions import SIGTERMException
    from lightning.pytorch.utilities.rank_zero import rank_zero_only

    for name in (
        "lightning.pytorch",
        "lightning.fabric",
        *([__package__] if getattr(rank_zero_only, "rank", 0) else []),
    ):
        logging.getLogger(name).setLevel(logging.WARNING)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except MisconfigurationException as error:
        raise InputError(f"trainer options: {error}") from None
    except SIGTERMException:
        raise SystemExit(143) from None  # Lightning would exit with 0, as if a model had been written


def _load(arguments: Any) -> "Tagger":
    """Open the model folder, apply ``--decode`` and ``--device``, and make standard output write UTF-8."""
    from .tagger.folder import load_tagger

    tagger = load_tagger(arguments.model)
    tagger.model.decoding = arguments.get("decode") or tagger.model.decoding
    try:
        tagger.model.to(arguments.get("device", "cpu"))
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {arguments.device}: {error}") from None
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    return tagger


def fit(arguments: Any) -> None:
    """Train a tagger and write its model folder."""
    from .tagger.fit import fit_tagger

    with _lightning():
        fit_tagger(
            arguments.train,
            arguments.out,
            dev_file=arguments.dev,
            files=_options(FileOptions, arguments),
            model=_options(ModelOptions, arguments),
            training=_options(TrainingOptions, arguments),
            trainer=arguments.trainer,
            allow_unseen_labels=arguments.allow_unseen_labels,
            overwrite=arguments.overwrite,
        )


def lightning(arguments: list[str]) -> None:
    """Hand the rest of the command line to Lightning."""
    from .lightning_cli import run

    run(arguments)


def configs(arguments: Any) -> None:
    """Copy the shipped configs, and print their paths. A file that the user has changed is never replaced."""
    folder = Path(arguments.folder)
    texts = {folder / path.name: path.read_text(encoding="utf-8") for path in sorted(CONFIGS.glob("*.yaml"))}
    for path, text in texts.items():
        if path.exists() and path.read_text(encoding="utf-8", errors="replace") != text:
            raise InputError(f"{path}: exists and differs from the shipped config; choose another folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with writing(path):
            path.write_text(text, encoding="utf-8")
        print(path)


def evaluate(arguments: Any) -> None:
    """Print a tagger's scores on a labelled file."""
    options = _options(FileOptions, arguments)
    scores = _load(arguments).evaluate(arguments.file, options, allow_unseen_labels=arguments.allow_unseen_labels)
    if arguments.json:
        print(json.dumps(scores))
        return
    types = scores.pop("types", {})
    for name, value in scores.items():
        print(f"{name:<18} {value:.4f}" if isinstance(value, float) else f"{name:<18} {value}")
    if types:
        width = max(18, *map(len, types))
        print(f"\n{'type':<{width}} precision  recall      f1  support")
        for name, row in types.items():
            print(f"{name:<{width}} {row['precision']:9.4f}  {row['recall']:.4f}  {row['f1']:.4f}  {row['support']:7}")


def tag(arguments: Any) -> None:
    """Print a file with the predicted labels added."""
    from .tagger.tagger import tag_file

    # oneDNN would keep the kernels of 1,024 batch shapes, which grows by hundreds of megabytes over a long file.
    os.environ.setdefault("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "16")
    for text in tag_file(_load(arguments), arguments.file, _options(FileOptions, arguments), arguments.confidence):
        print(text, end="", flush=True)


def patterns(arguments: Any) -> None:
    """Print the patterns whose weights have the largest magnitude, leaving out the single labels."""
    if arguments.top < 1:
        raise InputError(f"--top must be at least 1, got {arguments.top}")
    model = _load(arguments).model
    known = model.patterns
    ranked = [(known.index(pattern), weight) for pattern, weight in model.crf.strongest_patterns(len(known))]
    # The weight of a single label is only the encoder's bias.
    rows = [(known.describe(k), float(weight)) for k, weight in ranked if k >= known.num_labels][: arguments.top]
    if arguments.json:
        print(json.dumps([{"pattern": name, "weight": weight} for name, weight in rows]))
        return
    if not rows:
        print("this model has no pattern longer than one label", file=sys.stderr)
    for name, weight in rows:
        print(f"{weight:+8.3f}  {name}")


def ocr(arguments: Any) -> None:
    """Run the handwriting experiment for each order and fold, and print its results beside the published ones."""
    if min(arguments.orders) < 0:
        raise InputError(f"--orders must be at least 0, got {min(arguments.orders)}")
    from .ocr.experiment import PUBLISHED_ACCURACY, check_fold, run_protocol
    from .ocr.source import load_letters

    words, is_published = load_letters(arguments.data)
    orders, folds = dict.fromkeys(arguments.orders), dict.fromkeys(arguments.folds)
    for fold in folds:
        check_fold(words, fold)
    progress = not arguments.json and sys.stderr.isatty()
    with _lightning():
        results = [run_protocol(words, order, fold, progress) for order in orders for fold in folds]
    if arguments.json:
        keys = ("order", "fold", "patterns", "accuracy", "seconds")
        print(json.dumps([{key: getattr(result, key) for key in keys} for result in results]))
        return
    print("order  patterns  accuracy  published  seconds")
    for order in orders:
        runs = [result for result in results if result.order == order]
        published = f"{PUBLISHED_ACCURACY[order]:.1%}" if is_published and order in PUBLISHED_ACCURACY else "-"
        accuracy, seconds = statistics.mean(run.accuracy for run in runs), sum(run.seconds for run in runs)
        print(f"{order:5}  {runs[0].patterns:8}  {accuracy:8.1%}  {published:>9}  {seconds:7.1f}")
    print(f"\nLetter accuracy on the other folds after training on one (fold {', '.join(map(str, folds))}).")
    if is_published:
        print("Published: Cuong et al. (JMLR 15, 2014), Figure 3, the mean of ten folds.")
        print("The data has only 55 distinct words, so much of the gain is from learning that lexicon.")
    else:
        print("This file is not the published data, so the published figures do not apply.")
