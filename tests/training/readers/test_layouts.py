import csv
import json
import tracemalloc

import pytest
from layouts import LAYOUTS, SENTENCES
from made_up import saved
from patterncrf_training import FileOptions, InputError
from patterncrf_training.labels import read_gold
from patterncrf_training.readers import base
from patterncrf_training.tagger.tagger import tag_file
from reading import ONE_PLACE, Oracle, layout_of, read, tagged

TABLES = [name for name in LAYOUTS if "json" not in name and "conllu" not in name]
HEADED = ["headed.tsv", "kaggle.csv", "kaggle_semicolons.csv", "kaggle_tabs.tsv", "pandas.csv", "numbered.csv"]


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_sentences_however_it_is_saved(tmp_path, name):
    content, options = LAYOUTS[name]
    for data in (
        *(content.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        *(content.replace("\n", end) for end in ("\r\n", "\r")),
        "\n\n" + content.replace("\n\n", "\n\n\n") + "\n\n",
        content.rstrip("\n"),
    ):
        assert read(saved(tmp_path, name, data), **options) == SENTENCES
    assert read(saved(tmp_path, "nameless", content), **options) == SENTENCES


@pytest.mark.parametrize("name", HEADED)
def test_a_header_may_be_in_any_case_and_under_a_title(tmp_path, name):
    header, body = LAYOUTS[name][0].split("\n", 1)
    for start in (header.upper(), header.lower(), f"Our corpus, part 2\n{header}", f"Export\n\n{header}\n"):
        assert read(saved(tmp_path, name, f"{start}\n{body}")) == SENTENCES


@pytest.mark.parametrize("name", [name for name in LAYOUTS if name not in HEADED])
def test_a_title_changes_nothing_or_is_named(tmp_path, name):
    content, options = LAYOUTS[name]
    try:
        assert (
            read(saved(tmp_path, name, "Corpus exported in the spring of last year\n" + content), **options)
            == SENTENCES
        )
    except InputError as error:
        assert f"{name}:1: " in str(error) and "title" in str(error).split(":1: ")[1]


def test_a_table_with_no_blank_row_may_be_longer_than_a_sentence_may(tmp_path, monkeypatch):
    assert base._LABELLED_SAMPLE < base.MAX_SENTENCE > base._SAMPLE
    monkeypatch.setattr(base, "MAX_SENTENCE", 12)
    monkeypatch.setattr(base, "_LABELLED_SAMPLE", 10)
    assert read(saved(tmp_path, "a.csv", LAYOUTS["kaggle.csv"][0])) == SENTENCES


def test_empty_rows_do_not_part_a_sentence_that_a_column_names(tmp_path):
    content = LAYOUTS["kaggle.csv"][0].replace("\n,Dam", "\n,,,\n\n,Dam")
    assert read(saved(tmp_path, "a.csv", content)) == SENTENCES


@pytest.mark.parametrize("trained", ["two_columns.conll", "universal_ner.iob2", "label_first.bio", "conll2003.txt"])
def test_a_model_of_one_layout_reads_every_other(tmp_path, trained):
    trained_on = layout_of(tmp_path, trained)
    for name, (content, options) in LAYOUTS.items():
        assert read(saved(tmp_path, name, content), trained_on, **options) == SENTENCES, name


@pytest.mark.parametrize("name", TABLES)
def test_tag_adds_columns_to_a_table_and_keeps_the_rest(tmp_path, name):
    output = tagged(tmp_path / name, layout_of(tmp_path, name), confidence=True)
    lines = LAYOUTS[name][0].splitlines()
    assert all(new.startswith(old) for new, old in zip(output.splitlines(), lines, strict=True))
    again = saved(tmp_path, name, output)
    assert read(again, column="-2") == ONE_PLACE


@pytest.mark.parametrize("name", [name for name in LAYOUTS if name not in TABLES])
@pytest.mark.parametrize("confidence", [False, True])
def test_tag_puts_its_labels_where_the_gold_ones_were(tmp_path, name, confidence):
    trained_on = layout_of(tmp_path, name)
    output = saved(tmp_path, f"tagged-{name}", tagged(tmp_path / name, trained_on, confidence))
    assert read(output, trained_on, column="predictions" if name == "label_studio.json" else None) == ONE_PLACE


def test_what_tag_writes_has_the_shape_of_what_it_read(tmp_path):
    def output(name, confidence=False):
        return tagged(tmp_path / name, layout_of(tmp_path, name), confidence).splitlines()

    assert list(csv.reader(output("kaggle.csv")))[:3:2] == [
        ["Sentence #", "Word", "POS", "Tag", "predicted"],
        ["", "van", "NNP", "I-PER", "I-LOC"],
    ]
    assert output("norne.conllu")[1].endswith("\t_\tname=B-LOC|SpaceAfter=No")
    assert output("plus.conllup", True)[:2] == [
        "# global.columns = ID FORM UPOS NE NOTE MISC",
        "1\tZoë\tNNP\tB-LOC\t_\tConfidence=0.5000",
    ]
    assert json.loads(output("hub.jsonl")[0])["ner_tags"] == [3, 4, 4, 4, 4]
    assert json.loads(output("doccano.jsonl")[0])["label"] == [[0, 21, "LOC"]]
    assert json.loads(output("prodigy.jsonl")[0])["spans"] == [{"start": 0, "end": 21, "label": "LOC"}]
    assert json.loads("".join(output("label_studio.json")))[0]["predictions"][0]["result"] == [
        {"from_name": "ner", "to_name": "text", "type": "labels", "value": {"start": 0, "end": 21, "labels": ["LOC"]}}
    ]


@pytest.mark.parametrize(
    ("trained", "name", "content", "expected"),
    [
        ("universal_ner.iob2", "a.conll", "Ada\nleft\n", "Ada\tB-LOC\nleft\tI-LOC\n"),
        ("kaggle.csv", "a.csv", "Word,Tag\nAda\nleft,,\n", "Word,Tag,predicted\nAda,,B-LOC\nleft,,I-LOC\n"),
        ("two_columns.conll", "a.tsv", "Ada\tO\n\tO\nleft\t\n", "Ada\tO\tB-LOC\n\tO\tI-LOC\nleft\t\tI-LOC\n"),
        ("doccano.jsonl", "a.txt", "Ada's here.\n", "Ada/B-LOC '/I-LOC s/I-LOC here/I-LOC ./I-LOC\n"),
        ("plus.conllup", "a.conllup", "# global.columns = FORM\nAda\n", "# global.columns = FORM NE\nAda\tB-LOC\n"),
    ],
)
def test_a_file_to_tag_needs_no_labels(tmp_path, trained, name, content, expected):
    assert tagged(saved(tmp_path, name, content), layout_of(tmp_path, trained)) == expected


@pytest.mark.parametrize("name", ["norne.conllu", "plus.conllup"])
def test_a_models_labels_show_where_they_belong_in_conllu(tmp_path, name):
    trained_on, file = layout_of(tmp_path, "two_columns.conll"), saved(tmp_path, name, LAYOUTS[name][0])
    assert read(file, trained_on) == SENTENCES
    assert read(saved(tmp_path, name, tagged(file, trained_on)), trained_on) == ONE_PLACE


def test_a_chosen_token_column_holds_for_files_of_that_shape_only(tmp_path):
    trained_on = layout_of(tmp_path, "conll2003_german.train", token_column=2)
    assert read(tmp_path / "conll2003_german.train", trained_on)[0][0] == ["zoë", "van", "dam", "left", "lima"]
    assert tagged(saved(tmp_path, "a.conll", "Ada\n"), trained_on) == "Ada\tB-LOC\n"


def test_text_with_offsets_is_cut_at_spaces_punctuation_and_span_borders(tmp_path, caplog):
    records = [
        {"text": "Ada's  exOslo\ntrip, किताब 去南京", "spans": [[8, 14, "X"], [27, 29, "Y"]]},
        {"text": "not this", "answer": "reject"},
    ]
    assert read(saved(tmp_path, "a", "\n".join(map(json.dumps, records)))) == [
        (
            ["Ada", "'", "s", "e", "xOslo", "trip", ",", "किताब", "去", "南", "京"],
            ["O", "O", "O", "O", "B-X", "O", "O", "O", "O", "B-Y", "I-Y"],
        )
    ]
    assert "left out 1 rejected" in caplog.text


def test_a_model_of_characters_cuts_text_into_characters(tmp_path, caplog):
    characters = read_gold(str(saved(tmp_path, "a.bmes", "去 O\n南 B-LOC\n京 E-LOC\n")), FileOptions()).layout
    text = saved(tmp_path, "a.txt", "南京\n去 南京\n")
    assert tagged(text, characters) == "南/B-LOC 京/I-LOC\n去/B-LOC 南/I-LOC 京/I-LOC\n"
    assert tagged(saved(tmp_path, "b.txt", "南京\n南京\n"), characters) == "南/B-LOC 京/I-LOC\n" * 2
    tagged(saved(tmp_path, "c.txt", "他们明天坐火车去南京\n"), layout_of(tmp_path, "two_columns.conll"))
    assert "c.txt:1 is one token" in caplog.text


@pytest.mark.parametrize("name", ["two_columns.conll", "kaggle.csv", "norne.conllu", "doccano.jsonl", "array.json"])
def test_tag_holds_no_more_of_a_long_file_than_of_a_short_one(tmp_path, name, monkeypatch):
    monkeypatch.setattr(base, "_SAMPLE", 20)
    monkeypatch.setattr("patterncrf_training.tagger.tagger.BATCH_TOKENS", 10)
    trained_on, content, peaks = layout_of(tmp_path, name), LAYOUTS[name][0], []
    for copies in (60, 300):
        text = "[" + ",".join([content[1:-1]] * copies) + "]" if name == "array.json" else content * copies
        file = saved(tmp_path, name, text)
        tracemalloc.start()
        written = sum(
            piece.count("B-LOC") + piece.count("predicted_")
            for piece in tag_file(Oracle(trained_on), str(file), FileOptions(), False)
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert written >= 3 * copies
    assert peaks[1] < 1.5 * peaks[0]
