import pytest
from made_up import write_columns
from patterncrf_training import FileOptions, InputError
from patterncrf_training.metrics import LabelScores
from patterncrf_training.readers import read_labelled
from patterncrf_training.schemes import check_scheme, choose_scheme, spans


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
    check_scheme(sentences, scheme)


@pytest.mark.parametrize(
    ("rows", "asked", "message"),
    [
        (["B-A O", "B-A O", "O I-A"], "auto", "gold:8: 'I-A' on 'w' cannot follow 'O' in BIO"),
        (["I-A O"], "BIO", "gold:1: 'I-A' on 'w' cannot start a sentence in BIO"),
        (["S-A B-A E-A B-A"], "BIOES", "gold:4: 'B-A' on 'w' cannot end a sentence in BIOES"),
        (["B-A I-A B-A b-A"], "auto", "gold:4: 'b-A' is not a BIO label"),
        (["NOUN"], "BIO", "gold:1: 'NOUN' is not a BIO label"),
    ],
)
def test_gold_labels_that_break_the_scheme_are_located(tmp_path, rows, asked, message):
    sentences = corpus(tmp_path, *rows)
    with pytest.raises(InputError, match=message):
        check_scheme(sentences, choose_scheme(sentences, asked))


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
