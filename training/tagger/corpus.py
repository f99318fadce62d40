"""Reading a training file with its dev and test files, and settling their labels and scheme."""

import logging
from collections.abc import Sequence

from ..errors import InputError
from ..labels import check_readable, check_seen, label_counts, outside_label, read_gold, repair, warn_of_unscored_spans
from ..options import FileOptions
from ..readers import Corpus
from ..readers.base import Block
from ..schemes import choose_scheme, find_outside, fits

DEV_SHARE = 0.1  # of the training file, if there is no dev file

_PLAIN_CLASSES = ", or train on plain classes with --scheme none"
_TOKENS_SHOWN, _LABELS_SHOWN = 12, 200

_log = logging.getLogger(__package__)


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


def read_training(
    train_file: str, held_files: Sequence[str | None], files: FileOptions, asked_scheme: str, allow_unseen: bool
) -> tuple[Corpus, list[list[Block]], list[str], str | None]:
    """Read and repair the files.

    Returns the training corpus, the sentences of each of ``held_files`` (none for ``None``), the labels and the scheme.
    """
    corpus = read_gold(train_file, files)
    counts = label_counts(corpus.sentences)
    if len(counts) == 1:
        where, way = corpus.layout["description"], "choose another --column"
        has_gaps = any(None in sentence.tags for sentence in corpus.sentences)
        if has_gaps and "labels in the MISC attribute" in where:
            way = "to tell the words that have it from those that lack it, use --column MISC"
        which = "labelled token" if has_gaps else "token"
        raise InputError(f"{train_file}: every {which} has the label {next(iter(counts))!r} ({where}); {way}")
    if not corpus.layout["outside_labels"] and (found := find_outside(counts, asked_scheme)) != "O":
        corpus.layout["outside_labels"] = [found]
    outside = outside_label(corpus.layout)
    scheme = choose_scheme(corpus.sentences, asked_scheme, outside)
    check_readable(corpus, scheme, way_out=_PLAIN_CLASSES)
    others = [read_gold(file, files, corpus.layout, counts) if file else None for file in held_files]
    for other in filter(None, others):
        check_readable(other, scheme)
    parts = [other.sentences if other else [] for other in others]
    held = [sentence for part in parts for sentence in part]
    repair([*corpus.sentences, *held], scheme, files.strict_labels, outside=outside, way_out=_PLAIN_CLASSES)
    # A name that no training token has is kept, unless the scheme has no place for it or it is read as another.
    named = {name for name in files.label_names() if not scheme or fits(name, scheme)} - {files.unknown_label}
    named -= {"O", *corpus.layout["outside_labels"]} - {outside}
    labels = sorted(label_counts(corpus.sentences).keys() | named)
    if not allow_unseen:
        check_seen(held, labels, scheme, outside)
    _report(corpus, labels)
    for other in filter(None, others):
        _report(other)
    if scheme is None and asked_scheme == "auto":
        warn_of_unscored_spans(counts, outside)
    return corpus, parts, labels, scheme
