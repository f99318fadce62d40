"""Training a tagger: read the labelled files, build the model, train it and write the model folder."""

import hashlib
import json
import logging
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from ..data import Example, SequenceData
from ..errors import InputError
from ..grouping import hold_out
from ..labels import outside_label
from ..loop import LAST_CHECKPOINT, LOGS, train
from ..model import SequenceLabeller
from ..module import LabellingModule
from ..options import FileOptions, ModelOptions, TrainingOptions
from . import output_layer
from .bilstm import BiLSTMEncoder, Sizes, find_vocabularies
from .corpus import DEV_SHARE, read_training
from .folder import check_target, save_tagger
from .tagger import Tagger
from .transformer import TransformerEncoder

_log = logging.getLogger(__package__)


def _build(
    examples: Sequence[Example], labels: list[str], scheme: str | None, outside: str, options: ModelOptions
) -> tuple[SequenceLabeller, Callable[..., dict[str, torch.Tensor]]]:
    """A new model for these examples, and the function that turns a batch of sentences into its inputs."""
    encoder: BiLSTMEncoder | TransformerEncoder
    if options.encoder == BiLSTMEncoder.kind:
        sizes = Sizes(hidden=options.hidden_size, layers=options.layers)
        encoder = BiLSTMEncoder(find_vocabularies(tokens for tokens, _ in examples), sizes, options.dropout)
    else:
        encoder = TransformerEncoder.from_pretrained(options.encoder, options.dropout)
    rows = [tags for _, tags in examples]
    return output_layer.labeller(encoder, encoder.output_size, rows, labels, scheme, outside, options), encoder.prepare


@contextmanager
def _claimed(checkpoints: Path, run: Any) -> Iterator[None]:
    """Mark the checkpoint folder as belonging to this run, or raise if it holds another run's checkpoint or files.

    ``run`` is JSON data that identifies the run, and the mark is an empty file named after its hash.
    """
    mark = checkpoints / f"run-{hashlib.sha256(json.dumps(run).encode()).hexdigest()[:16]}"
    marks = list(checkpoints.glob("run-*"))
    if not marks and checkpoints.exists() and any(checkpoints.iterdir()) and not mark.exists():
        raise InputError(f"{checkpoints}: is needed for checkpoints but holds other files; choose another --out")
    if marks and mark not in marks:
        if (checkpoints / LAST_CHECKPOINT).exists():
            raise InputError(
                f"{checkpoints}: holds an unfinished run with other data or options; "
                "repeat that command to resume it, or delete the folder to start again"
            )
        for stale in marks:
            stale.unlink(missing_ok=True)
    checkpoints.mkdir(parents=True, exist_ok=True)
    mark.touch()
    try:
        yield
    except InputError:
        if list(checkpoints.iterdir()) == [mark]:
            shutil.rmtree(checkpoints, ignore_errors=True)
        raise
    except KeyboardInterrupt:
        if (checkpoints / LAST_CHECKPOINT).exists():
            raise KeyboardInterrupt(f"interrupted; repeat the same command to resume from {checkpoints}") from None
        raise


def _clear(checkpoints: Path) -> None:
    """Delete the folder of a finished run, in an order in which a kill leaves nothing that could not be run again."""
    for path in sorted(checkpoints.iterdir(), key=lambda path: (path.name != LAST_CHECKPOINT, path.match("run-*"))):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    checkpoints.rmdir()


def fit_tagger(
    train_file: str | Path,
    out: str | Path,
    *,
    dev_file: str | Path | None = None,
    files: FileOptions | None = None,
    model: ModelOptions | None = None,
    training: TrainingOptions | None = None,
    trainer: Mapping[str, Any] | None = None,
    allow_unseen_labels: bool = False,
    overwrite: bool = False,
) -> Tagger | None:
    """Train a tagger on a labelled file and write it to the folder ``out``, as ``patterncrf fit`` does.

    ``trainer`` holds arguments for Lightning's ``Trainer``. The result is the tagger, or ``None`` in all but the main
    process of a DDP run.
    """
    files, model, training = files or FileOptions(), model or ModelOptions(), training or TrainingOptions()
    out = Path(out)
    check_target(out, overwrite)

    dev_path = None if dev_file is None else str(dev_file)
    (sentences, layout), (held,), labels, scheme = read_training(
        str(train_file), [dev_path], files, model.scheme, allow_unseen_labels
    )
    if not held:
        sentences, held = hold_out(sentences, DEV_SHARE, training.seed)
    examples, dev = ([(block.tokens, block.tags) for block in part] for part in (sentences, held))

    torch.manual_seed(training.seed)
    outside = outside_label(layout)
    labeller, prepare = _build(examples, labels, scheme, outside, model)
    # Fully labelled sentences were repaired to fit the scheme, so only other rules or unlabelled tokens need a check.
    if model.grammar or model.forbid or any(None in tags for _, tags in examples):
        output_layer.check_gold(labeller, sentences)
        output_layer.check_lengths(labeller, held)
    del sentences, held
    module = LabellingModule(labeller, training, scheme, outside_label=outside)
    data = SequenceData(examples, dev, labels, prepare, training)

    checkpoints = out.resolve().with_name(out.resolve().name + ".checkpoints")
    renamed = {"outside_label": outside} if scheme and outside != "O" else {}
    scheme_name = f"{scheme} with {outside!r} as the outside label" if renamed else scheme or "none"
    _log.info(
        "%d training and %d dev sentences, %d labels, scheme %s, %d longer patterns",
        *(len(examples), len(dev), len(labels), scheme_name, len(labeller.patterns) - len(labels)),
    )
    # Unused rules and the default decoding do not identify a run, so that a run begun by a release without those
    # options still resumes.
    settings = {name: value for name, value in asdict(model).items() if value not in ((), "viterbi")} | renamed
    with _claimed(checkpoints, [examples, dev, labels, settings, asdict(training) | {"max_epochs": None}]):
        run = train(module, data, checkpoints, trainer)
    if not run.is_main_process:
        return None
    tagger = Tagger(labeller.float(), scheme, layout)
    record = {"options": asdict(model) | asdict(training), "best_epoch": run.best["epoch"], "epochs": run.epochs}
    save_tagger(tagger, out, overwrite=overwrite, training=record, logs=checkpoints / LOGS)
    _clear(checkpoints)
    _log.info("wrote %s: epoch %d, %s %.4f", out, run.best["epoch"], module.monitor, run.best[module.monitor])
    return tagger
