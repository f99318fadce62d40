"""``NgramModel``: ARPA files as they come, damaged ones, and the models that it estimates and prunes."""

import gzip
import math
import pickle
import random

import pytest
from word_oracle import Backoff, random_model

from torch_patterncrf.ctc import NgramModel, TextCRF

TABLE = {
    ("<s>",): (-99.0, -0.5),
    ("</s>",): (-1.0, 0),
    ("<unk>",): (-2.0, 0),
    ("é",): (-0.7, -0.25),
    ("-1",): (-0.9, 0),
    ("a\xa0b",): (-math.inf, 0),
    ("<s>", "é"): (-0.3, -0.125),
    ("é", "</s>"): (-0.2, -0.4),
    ("<s>", "é", "-1"): (-0.1, 0),  # Its suffix has been pruned.
}
TEXT = Backoff(TABLE, 3).arpa()
SENTENCES = ["", "é", " é\t-1 ", "é é x", "<s> é </s>", "-1 a\xa0b", "<unk>"]


def read(folder, content, **options):
    (path := folder / "model.arpa").write_bytes(content if isinstance(content, bytes) else content.encode())
    return NgramModel.from_arpa(path, **options)


def table_of(model, folder):
    """The n-grams that ``save`` writes, read without the library."""
    model.save(folder / "saved.arpa")
    rows = [
        line.split("\t") for line in (folder / "saved.arpa").read_text(encoding="utf-8").split("\n") if "\t" in line
    ]
    return {tuple(row[1].split(" ")): (float(row[0]), float(row[2]) if row[2:] else 0) for row in rows}


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        TEXT.replace("\t", "  "),
        TEXT.replace("\n", " \r\n"),
        TEXT.replace("\n\n", "\n").rstrip(),
        "\ufeff" + TEXT,
        gzip.compress(("\ufeff" + TEXT).encode()),
        b"Made by a toolkit \xa9 1998\nwith a \\data\\ mark below\n\n" + TEXT.encode() + b"\nthe end\n",
        TEXT.replace("ngram 1=", "ngram  1 =   "),
        TEXT.replace("<unk>", "<UNK>"),
        TEXT.replace("1=6", "1=7").replace("-2.0\t", "-3.0\t</s>\n-2.0\t"),
        TEXT.replace("é -1\n", "é -1\t-0.6\n").replace("-2.0", "-2e0").replace("-inf", "-INF"),
        TEXT.replace("ngram 3=1", "ngram 3=1\nngram 4=0"),
    ],
)
def test_a_file_reads_the_same_however_it_is_laid_out(content, tmp_path):
    model = read(tmp_path, content)
    assert (len(model), model.words, model.unit) == (9, {"é", "-1", "a\xa0b"}, "word")
    assert list(map(model.log_prob, SENTENCES)) == pytest.approx(list(map(Backoff(TABLE, 3).log_prob, SENTENCES)))
    assert model.log_prob("é") == pytest.approx((-0.3 - 0.125 - 0.2) * math.log(10))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"mmap lm http://kheafield.com/code format version 5\n\0\0", "KenLM's binary format"),
        (gzip.compress(b"mmap lm "), "KenLM's binary format"),
        (b"BZh91AY", "bzip2"),
        (TEXT.encode("utf-16"), "UTF-16"),
        (TEXT.encode("latin-1"), "line 10: the file is not UTF-8"),
        (gzip.compress(TEXT.encode())[:-30], "gzip data is cut off"),
        ("", r"no line \\data\\"),
        ("one sentence\nand another\n", "not an ARPA file"),
        (TEXT[:20], "cut off|expected"),
        (TEXT[: TEXT.index("-0.2\té") + 6], "cut off within its 2-grams"),
        (TEXT.replace("\\end\\", ""), "cut off within its 3-grams"),
        (TEXT.replace("2=2", "2=3"), "counts 3 2-grams, but it lists 2"),
        (TEXT.replace("2=2", "2=1"), "more 2-grams than the header counts"),
        (TEXT.replace("ngram 3=1\n", ""), r"expected \\end\\ after the 2-grams"),
        (TEXT.replace("2=2", "2=70000000"), "70,000,007 n-grams, and the limit is 5,000,000"),
        (TEXT.replace("<s> é\t", "<s> e\t"), "'e' is not among the 1-grams"),
        (TEXT.replace("é </s>", "<s> é"), "listed twice"),
        (TEXT.replace("-0.7", "nan"), "line 10: expected a logarithm, 1 item and perhaps"),
        (TEXT.replace("-0.7", "-0,7"), "expected a logarithm"),
        (TEXT.replace("</s>", "<end>"), "no 1-gram </s>"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=rf"model\.arpa: .*({message})"):
        read(tmp_path, content)


def test_a_damaged_file_is_refused_or_gives_a_sound_model(tmp_path):
    draw, refused = random.Random(0), 0
    for _ in range(600):
        data = bytearray(gzip.compress(TEXT.encode(), mtime=0) if draw.random() < 0.2 else TEXT.encode())
        for _ in range(draw.randint(1, 3)):
            start = draw.randrange(len(data) + 1)
            insert = draw.choice(
                [b"", b"\n", b" ", b"\\", b"9", b"e999", b"\0", draw.randbytes(2), data[start // 2 :][:9]]
            )
            data[start : start + draw.choice([0, 1, 5, 1000])] = insert
        try:
            model = read(tmp_path, bytes(data))
        except ValueError as error:
            assert "model.arpa: " in str(error)
            refused += 1
        else:
            scores = list(map(model.log_prob, SENTENCES))
            assert all(score < math.inf for score in scores)
            assert list(map(pickle.loads(pickle.dumps(model)).log_prob, SENTENCES)) == scores
    assert 300 < refused < 600


def test_a_file_that_is_cut_anywhere_is_refused(tmp_path):
    for stop in range(len(TEXT.encode().rstrip())):
        with pytest.raises(ValueError):
            read(tmp_path, TEXT.encode()[:stop])


@pytest.mark.parametrize("unit", ["word", "character"])
def test_any_model_scores_as_the_oracle_and_survives_saving(unit, tmp_path):
    for seed in range(60):
        draw = random.Random(seed)
        oracle = random_model(draw, ["a", "b", "ab"] if unit == "word" else ["a", "b", "<space>", "|"], unit)
        model = read(tmp_path, oracle.arpa(), unit=unit)
        model.save(tmp_path / "again.gz")
        texts = ["".join(draw.choices("aab  |x", k=draw.randint(0, 9))) for _ in range(10)]
        for own in model, NgramModel.from_arpa(tmp_path / "again.gz", unit=unit):
            assert list(map(own.log_prob, texts)) == pytest.approx(list(map(oracle.log_prob, texts)))
        assert len(model.pruned(4)) <= 4 and not math.isnan(model.pruned(6).log_prob(texts[0]))


def test_the_space_may_be_a_bar_and_the_wrong_unit_is_noticed(tmp_path):
    oracle = random_model(random.Random(1), ["a", "b", "<space>"], "character")
    model = read(tmp_path, oracle.arpa().replace("<space>", "|"), unit="character")
    assert model.words == {"a", "b", " "} and model.log_prob("a  b") == pytest.approx(oracle.log_prob("a b"))
    with pytest.warns(UserWarning, match="pass unit='character'"):
        read(tmp_path, oracle.arpa())
    with pytest.warns(UserWarning, match="has no <space>"):
        TextCRF(["", *"ab _"], lm=read(tmp_path, oracle.arpa().replace("<space>", "_"), unit="character"))
    with pytest.raises(ValueError, match="several characters, such as '-1'"):
        read(tmp_path, TEXT, unit="character")


def made_up_lines(count):
    draw = random.Random(count)
    words = ["".join(draw.choices("abc", k=draw.randint(1, 3))) for _ in range(25)]
    return [
        " ".join(draw.choices(words, [1 / rank**2 for rank in range(1, 26)], k=draw.randint(1, 6)))
        for _ in range(count)
    ]


@pytest.mark.parametrize("unit", ["word", "character"])
@pytest.mark.parametrize(("order", "count"), [(1, 40), (2, 1), (3, 5), (4, 300)])
def test_probabilities_add_up_to_one_also_after_pruning(unit, order, count, tmp_path):
    whole = NgramModel.from_text(made_up_lines(count), order, unit=unit)
    for size in 3, 5, len(whole) // 2 + 3, len(whole):
        oracle = Backoff(table := table_of(whole.pruned(size), tmp_path), order, unit)
        assert len(table) == min(size, len(whole)) and ("<unk>",) in table
        assert all(gram[1:] in table and gram[:-1] in table for gram in table if len(gram) > 1), "as KenLM needs"
        for history in [(), *(gram for gram in table if len(gram) < order and gram[-1] != "</s>")]:
            total = sum(10 ** oracle.conditional(history, item) for item in [*oracle.known, "<unk>", "</s>"])
            assert total == pytest.approx(1)


def test_a_small_model_has_the_values_that_kneser_and_ney_give():
    model = NgramModel.from_text(["\ufeffa b", "", "<s> b </s>"], 2)
    # Predecessors: a has 1, b has 2, </s> has 1. The discounts take 2 of those 4, for a, b, </s> and <unk> to share.
    a, b, end = (0.5 / 4 + 1 / 8), (1 / 4 + 1 / 8), (0.5 / 4 + 1 / 8)
    assert model.log_prob("a b") == pytest.approx(math.log((0.25 + a / 2) * (0.5 + b / 2) * (0.5 + end / 2)))
    assert model.log_prob("x") == pytest.approx(math.log(1 / 16 * end))


def test_a_model_without_an_unknown_word_shares_out_what_it_drops(tmp_path):
    table = {(item,): (math.log10(share), 0) for item, share in {"<s>": 1, "</s>": 0.5, "a": 0.3, "b": 0.2}.items()}
    pruned = read(tmp_path, Backoff(table, 1).arpa()).pruned(3)
    assert pruned.log_prob("a") == pytest.approx(math.log(3 / 8 * 5 / 8)) and pruned.log_prob("b") == -math.inf


def test_every_saved_word_has_a_back_off_field_as_pyctcdecode_needs(tmp_path):
    read(tmp_path, TEXT).save(tmp_path / "saved.arpa")
    assert "-0.9\t-1\t0.0\n" in (tmp_path / "saved.arpa").read_text(encoding="utf-8")


def test_pruning_keeps_what_matters_most():
    lines = made_up_lines(300)
    whole = NgramModel.from_text(lines, 3)
    fits = [
        sum(map(whole.pruned(size).log_prob, lines)) for size in (len(whole.words) + 10, len(whole) // 2, len(whole))
    ]
    assert fits == sorted(fits)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: NgramModel.from_text("text.txt", 2), TypeError, "list of sentences or an open text file"),
        (lambda: NgramModel.from_text([["a", "b"]], 2), TypeError, "a sentence must be a string"),
        (lambda: NgramModel.from_text(["", " "], 2), ValueError, "at least one line"),
        (lambda: NgramModel.from_text(["a"], 0), ValueError, "order"),
        (lambda: NgramModel.from_text(["a"], 2, unit="char"), ValueError, "'word' or 'character'"),
        (lambda: NgramModel.from_text(["a"], 2).pruned(2), ValueError, "size"),
        (lambda: NgramModel("model.arpa"), TypeError, "from_arpa"),
    ],
)
def test_faulty_arguments_are_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
