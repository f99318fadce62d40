"""From labelled files to a model folder."""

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

from torch_patterncrf import PatternSet

from ..data import Example, SequenceData
from ..errors import InputError
from ..grouping import hold_out
from ..loop import LAST_CHECKPOINT, LOGS, train
from ..model import SequenceLabeller
from ..module import LabellingModule
from ..options import FileOptions, ModelOptions, TrainingOptions
from ..readers import read_labelled
from ..schemes import check_scheme, choose_scheme, forbidden_pairs
from .bilstm import BiLSTMEncoder, Sizes
from .folder import check_target, save_tagger
from .tagger import Tagger, check_gold
from .transformer import TransformerEncoder

_DEV_SHARE = 0.1

_log = logging.getLogger(__package__)


def _build(
    examples: Sequence[Example], labels: list[str], scheme: str | None, options: ModelOptions
) -> tuple[SequenceLabeller, Callable[..., dict[str, torch.Tensor]]]:
    """The model, and the function that prepares its inputs."""
    encoder: BiLSTMEncoder | TransformerEncoder
    if options.encoder == BiLSTMEncoder.kind:
        sizes = Sizes(hidden=options.hidden_size, layers=options.layers)
        encoder = BiLSTMEncoder.for_corpus((tokens for tokens, _ in examples), sizes, options.dropout)
    else:
        encoder = TransformerEncoder.from_pretrained(options.encoder, options.dropout)
    patterns = PatternSet.from_sequences(
        [tags for _, tags in examples],
        labels,
        max_length=options.max_length,
        min_count=options.min_count,
        max_patterns=options.max_patterns,
        anchors=options.max_length > 1,
    )
    forbidden = forbidden_pairs(labels, scheme) if scheme and not options.unconstrained else ()
    model = SequenceLabeller(encoder, encoder.output_size, patterns, potentials=options.potentials, forbidden=forbidden)
    return model, encoder.prepare


@contextmanager
def _claimed(checkpoints: Path, run: Any) -> Iterator[None]:
    """Mark the checkpoint folder as this run's, unless it holds the work of another."""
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
    """What ``patterncrf fit`` does. Returns the tagger, or ``None`` in all but the main process of a DDP run.

    ``trainer`` holds arguments for Lightning's ``Trainer``.
    """
    files, model, training = files or FileOptions(), model or ModelOptions(), training or TrainingOptions()
    out = Path(out)
    check_target(out, overwrite)

    sentences, resolved = read_labelled(str(train_file), files)
    labels = sorted({tag for sentence in sentences for tag in sentence.tags})
    if len(labels) == 1:
        raise InputError(f"{train_file}: every token has the label {labels[0]!r}; choose another --column")
    scheme = choose_scheme(sentences, model.scheme)
    check_scheme(sentences, scheme)
    if dev_file is None:
        sentences, held = hold_out(sentences, _DEV_SHARE, training.seed)
    else:
        held, _ = read_labelled(str(dev_file), files)
        check_gold(held, labels, scheme, allow_unseen_labels)
    examples, dev = ([(block.tokens, block.tags) for block in part] for part in (sentences, held))
    del sentences, held

    torch.manual_seed(training.seed)
    labeller, prepare = _build(examples, labels, scheme, model)
    module = LabellingModule(labeller, training, scheme)
    data = SequenceData(examples, dev, labels, prepare, training)

    checkpoints = out.resolve().with_name(out.resolve().name + ".checkpoints")
    _log.info(
        "%d training and %d dev sentences, %d labels, scheme %s, %d longer patterns",
        *(len(examples), len(dev), len(labels), scheme or "none", len(labeller.patterns) - len(labels)),
    )
    with _claimed(checkpoints, [examples, dev, labels, asdict(model), asdict(training) | {"max_epochs": None}]):
        run = train(module, data, checkpoints, trainer)
    if not run.is_main_process:
        return None
    tagger = Tagger(labeller.float(), scheme, resolved.layout())
    record = {"options": asdict(model) | asdict(training), "best_epoch": run.best["epoch"], "epochs": run.epochs}
    save_tagger(tagger, out, overwrite=overwrite, training=record, logs=checkpoints / LOGS)
    shutil.rmtree(checkpoints)
    _log.info("wrote %s: epoch %d, %s %.4f", out, run.best["epoch"], module.monitor, run.best[module.monitor])
    return tagger
