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
from ..labels import check_readable, check_seen, label_counts, outside_label, read_gold, repair, warn_of_unscored_spans
from ..loop import LAST_CHECKPOINT, LOGS, train
from ..model import SequenceLabeller
from ..module import LabellingModule
from ..options import FileOptions, ModelOptions, TrainingOptions
from ..readers import Corpus
from ..readers.base import Block
from ..schemes import choose_scheme, find_outside, fits
from . import output_layer
from .bilstm import BiLSTMEncoder, Sizes
from .folder import check_target, save_tagger
from .tagger import Tagger
from .transformer import TransformerEncoder

_DEV_SHARE = 0.1
_PLAIN_CLASSES = ", or train on plain classes with --scheme none"
_TOKENS_SHOWN, _LABELS_SHOWN = 12, 200

_log = logging.getLogger(__package__)


def _build(
    examples: Sequence[Example], labels: list[str], scheme: str | None, outside: str, options: ModelOptions
) -> tuple[SequenceLabeller, Callable[..., dict[str, torch.Tensor]]]:
    """A new model for these examples, and the function that turns a batch of sentences into its inputs."""
    encoder: BiLSTMEncoder | TransformerEncoder
    if options.encoder == BiLSTMEncoder.kind:
        sizes = Sizes(hidden=options.hidden_size, layers=options.layers)
        encoder = BiLSTMEncoder.for_corpus((tokens for tokens, _ in examples), sizes, options.dropout)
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


def _report(corpus: Corpus, labels: Sequence[str] = ()) -> None:
    """Log a sample of what was read, so that the user sees at once if the wrong column was chosen."""
    sentences = corpus.sentences
    dull = {outside_label(corpus.layout), None}
    shown = next((s for s in sentences[:100] if set(s.tags[:_TOKENS_SHOWN]) - dull), sentences[0])
    pairs = zip(shown.tokens[:_TOKENS_SHOWN], shown.tags, strict=False)
    _log.info("%s: %s", shown.lines[0].source, corpus.layout["description"])
    _log.info("  line %d: %s", shown.token_lines[0].number, " ".join(f"{token}/{tag or '?'}" for token, tag in pairs))
    if unlabelled := sum(sentence.tags.count(None) for sentence in sentences):
        _log.info("  %d unlabelled token(s), which may have any label", unlabelled)
    if labels:
        _log.info("  labels: %s%s", " ".join(labels[:_LABELS_SHOWN]), " ..." * (len(labels) > _LABELS_SHOWN))


def _read(
    train_file: str, dev_file: str | None, files: FileOptions, asked_scheme: str, allow_unseen: bool
) -> tuple[Corpus, list[Block], list[str], str | None]:
    """Read and repair the files. Returns the training corpus, the dev sentences, the labels and the scheme."""
    corpus = read_gold(train_file, files)
    counts = label_counts(corpus.sentences)
    if len(counts) == 1:
        raise InputError(
            f"{train_file}: every token has the label {next(iter(counts))!r} ({corpus.layout['description']}); "
            "choose another --column"
        )
    if not corpus.layout["outside_labels"] and (found := find_outside(counts, asked_scheme)) != "O":
        corpus.layout["outside_labels"] = [found]
    outside = outside_label(corpus.layout)
    scheme = choose_scheme(corpus.sentences, asked_scheme, outside)
    check_readable(corpus, scheme, way_out=_PLAIN_CLASSES)
    dev = read_gold(dev_file, files, corpus.layout, counts) if dev_file else None
    if dev:
        check_readable(dev, scheme)
    held = dev.sentences if dev else []
    repair([*corpus.sentences, *held], scheme, files.strict_labels, outside=outside, way_out=_PLAIN_CLASSES)
    # A name that no training token has is kept, unless the scheme has no place for it or it is read as another.
    named = {name for name in files.label_names() if not scheme or fits(name, scheme)} - {files.unknown_label}
    named -= {"O", *corpus.layout["outside_labels"]} - {outside}
    labels = sorted(label_counts(corpus.sentences).keys() | named)
    if not allow_unseen:
        check_seen(held, labels, scheme, outside)
    _report(corpus, labels)
    if dev:
        _report(dev)
    if scheme is None and asked_scheme == "auto":
        warn_of_unscored_spans(counts, outside)
    return corpus, held, labels, scheme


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
    (sentences, layout), held, labels, scheme = _read(
        str(train_file), dev_path, files, model.scheme, allow_unseen_labels
    )
    if not held:
        sentences, held = hold_out(sentences, _DEV_SHARE, training.seed)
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
    shutil.rmtree(checkpoints)
    _log.info("wrote %s: epoch %d, %s %.4f", out, run.best["epoch"], module.monitor, run.best[module.monitor])
    return tagger
