import itertools
import random
import typing

import pytest
from made_up import write_columns
from patterncrf_training import FileOptions, InputError, ModelOptions
from patterncrf_training.labels import check_readable, read_gold, repair
from patterncrf_training.metrics import LabelScores, type_scores
from patterncrf_training.readers import read_labelled
from patterncrf_training.schemes import choose_scheme, forbidden_pairs, is_valid, repaired, spans
from seqeval.metrics import classification_report

from torch_patterncrf import constraints
from torch_patterncrf.hf import _labels


def corpus(folder, *rows):
    sentences = [(["w"] * len(row.split()), row.split()) for row in rows]
    return read_labelled(str(write_columns(folder / "gold", sentences)), FileOptions())[0]


@pytest.mark.parametrize(
    "tags",
    [
        "B-A I-A B-A O B-x-y",
        "I-A I-A B-A O I-x-y",
        "B-A E-A S-A O S-x-y",
        "B-A L-A U-A O U-x-y",
        "B_A I_A B_A O B_x-y",
    ],
)
def test_every_scheme_marks_the_same_spans(tags):
    assert [(s.start, s.stop, s.type) for s in spans(tags.split())] == [(0, 2, "A"), (2, 3, "A"), (4, 5, "x-y")]


def test_the_command_offers_every_scheme_of_the_library():
    offered = typing.get_args(typing.get_type_hints(ModelOptions)["scheme"])
    assert set(offered) == {*constraints.SCHEME_PREFIXES, "auto", "none", "IO"}


def test_the_pipeline_reads_the_spans_that_are_scored():
    labels = ["O", *(f"{prefix}-{kind}" for prefix in "BIMESLU" for kind in "XY")]
    for tags in itertools.product(labels, repeat=3):
        found = [span for span in _labels.spans(_labels.label_parts(tags)) if span[2] != "O"]
        assert found == [(span.start, span.stop, span.type) for span in spans(tags)]


@pytest.mark.parametrize(
    ("rows", "scheme"),
    [
        (["B-A I-A O B-B"], "BIO"),
        (["I-A I-A B-A O I-B"], "IOB1"),
        (["I-A O I-B"], "IOB1"),
        (["B-A I-A E-A O S-B"], "BIOES"),
        (["B-A I-A L-A U-B"], "BILOU"),
        (["B M E S"], "BMES"),
        (["B I O"], "BIO"),
        (["NOUN VERB -LRB-"], None),
        (["E E B S"], None),
        (["O"], None),
    ],
)
def test_the_scheme_is_detected(tmp_path, rows, scheme):
    sentences = corpus(tmp_path, *rows)
    assert choose_scheme(sentences, "auto") == scheme
    repair(sentences, scheme, strict=True)


@pytest.mark.parametrize(
    ("rows", "asked", "message"),
    [
        (["B-A O", "B-A O", "O I-A"], "auto", "gold:8: 'I-A' on 'w' breaks BIO, which has 'B-A' there"),
        (["I-A O"], "BIO", "gold:1: 'I-A' on 'w' breaks BIO, which has 'B-A' there"),
        (["S-A B-A E-A B-A"], "BIOES", "gold:4: 'B-A' on 'w' breaks BIOES, which has 'S-A' there"),
        (["B-A I-A B-A b-A"], "auto", "gold:4: 'b-A' is not a BIO label"),
        (["NOUN"], "BIO", "gold:1: 'NOUN' is not a BIO label"),
    ],
)
def test_gold_labels_that_break_the_scheme_are_located(tmp_path, rows, asked, message):
    corpus(tmp_path, *rows)
    gold = read_gold(str(tmp_path / "gold"), FileOptions())
    scheme = choose_scheme(gold.sentences, asked)
    with pytest.raises(InputError, match=message):
        check_readable(gold, scheme)
        repair(gold.sentences, scheme, strict=True)


@pytest.mark.parametrize(
    ("scheme", "broken", "mended"),
    [
        ("BIO", "I-A I-A I-B O I_A", "B-A I-A B-B O B_A"),
        ("BIO", "S-A B-A E-A", "B-A B-A I-A"),
        ("IOB1", "B-A B-A B-B O B-A", "I-A B-A I-B O I-A"),
        ("BIOES", "B-A O I-A E-A E-A B-A I-A", "S-A O B-A E-A S-A B-A E-A"),
        ("BILOU", "L-A B-A I-B L-B", "U-A U-A B-B L-B"),
        ("BMES", "M M B E E", "B E B E S"),
        ("BIO", "? I-A O I-A ?", "? I-A O B-A ?"),
        ("BIOES", "B-A ? E-A ? I-A O", "B-A ? E-A ? E-A O"),
    ],
)
def test_broken_labels_are_repaired(scheme, broken, mended):
    broken, mended = ([None if tag == "?" else tag for tag in tags.split()] for tags in (broken, mended))
    assert repaired(broken, scheme) == mended


def test_repairs_get_one_warning_with_their_count_and_places(tmp_path, caplog):
    sentences = corpus(tmp_path, "B-A O B-A I-A B-B", "O I-A", "I-B O B-B")
    repair(sentences, choose_scheme(sentences, "auto"), strict=False)
    (message,) = caplog.messages
    assert "repaired 2 label(s)" in message and "gold:8 (I-A as B-A)" in message and "gold:10 (I-B as B-B)" in message
    assert [sentence.tags for sentence in sentences[1:]] == [["O", "B-A"], ["B-B", "O", "B-B"]]


@pytest.mark.parametrize(
    ("scheme", "prefixes"), [("BIO", "BI"), ("IOB1", "BI"), ("BIOES", "BIES"), ("BILOU", "BILU"), ("BMES", "BMES")]
)
def test_scores_of_repaired_labels_are_those_of_seqeval_on_the_broken_ones(scheme, prefixes):
    generator, labels = random.Random(0), ["O", *(f"{prefix}-{name}" for prefix in prefixes for name in ("A", "x-y"))]
    gold = [generator.choices(labels, k=generator.randint(1, 8)) for _ in range(200)]
    predicted = [[tag if generator.random() < 0.7 else generator.choice(labels) for tag in row] for row in gold]
    mended = [repaired(row, scheme) for row in gold]
    assert all(is_valid(row, set(forbidden_pairs(labels, scheme))) for row in mended) and mended != gold

    # Its default mode knows only the letters B, I, E and S.
    lettered = (
        [[tag.translate(str.maketrans("LUM", "ESI")) for tag in row] for row in rows] for rows in (gold, predicted)
    )
    expected = classification_report(*lettered, output_dict=True)
    scores = LabelScores(labels, scheme)
    scores.update(predicted, mended)
    ours = [scores.compute()[f"span_{name}"] for name in ("precision", "recall", "f1")]
    assert ours == pytest.approx(list(expected["micro avg"].values())[:3])
    by_type = type_scores(predicted, mended, scheme)
    assert list(by_type) == ["A", "x-y"]
    for name, row in by_type.items():
        assert list(row.values()) == pytest.approx(list(expected[name].values()))


def test_in_io_each_run_of_a_label_is_a_span():
    found = spans(["art-film", "art-film", "Body", "Body", "O", "I-loc"], "IO")
    assert [(s.start, s.stop, s.type) for s in found] == [(0, 2, "art-film"), (2, 4, "Body"), (5, 6, "loc")]


def test_unlabelled_tokens_and_the_spans_over_them_are_not_scored():
    scores = LabelScores(["O", "B-A", "I-A"], "BIO")
    scores.update([["B-A", "I-A", "O", "B-A", "B-A", "O"]], [["B-A", None, "O", None, "B-A", "B-A"]])
    result = scores.compute()
    assert (result["tokens"], result["accuracy"], result["span_precision"], result["span_recall"]) == (
        4,
        3 / 4,
        1,
        1 / 2,
    )


def test_scores_pool_counts_over_updates():
    scores = LabelScores(["O", "B-A", "I-A", "B-B"], "BIO")
    scores.update([["B-A", "I-A", "O", "B-B"]], [["B-A", "I-A", "O", "B-A"]])
    scores.update([["O", "I-A"], ["B-A", "B-A"]], [["O", "B-A"], ["B-A", "I-A"]])
    assert scores.compute() == {
        "accuracy": 5 / 8,
        "span_f1": 4 / 9,
        "span_precision": 2 / 5,
        "span_recall": 2 / 4,
        "invalid_sequences": 1,
        "sequences": 3,
        "tokens": 8,
    }
