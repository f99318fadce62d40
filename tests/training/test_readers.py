import codecs
import gzip
import json
import unicodedata

import pytest
from made_up import FIXTURES
from patterncrf_training import FileOptions, InputError, Prediction, Span
from patterncrf_training.readers import open_file, read_labelled

ENTITIES = [
    (["Zoë", "flew", "to", "San", "José"], ["B-PER", "O", "O", "B-LOC", "I-LOC"]),
    (["#", "1", "is", "Oslo"], ["O", "O", "O", "B-LOC"]),
]
WORDS = [(["Zoë", "ca", "n't", "fly"], ["PROPN", "AUX", "PART", "VERB"]), (["#", "10 000"], ["SYM", "NUM"])]
SAMPLES = {"sample.conll": ENTITIES, "sample.tsv": ENTITIES, "sample.jsonl": ENTITIES, "sample.conllu": WORDS}

SAVED_AS = {
    "clean": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "two marks": lambda text: codecs.BOM_UTF8 + text.encode("utf-8-sig"),
    "utf-16-le": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-le, no mark": lambda text: text.encode("utf-16-le"),
    "utf-16-be, no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "white space on blank lines": lambda text: text.replace("\n\n", "\n \t\n").encode(),
    "trailing white space": lambda text: text.replace("\n", " \t\n").encode(),
    "more blank lines": lambda text: ("\n" + text.replace("\n\n", "\n\n\n") + "\n\n").encode(),
    "no final newline": lambda text: text.rstrip("\n").encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "ctrl-z": lambda text: text.encode() + b"\x1a",
}


def read(path, **options):
    return [(block.tokens, block.tags) for block in read_labelled(str(path), FileOptions(**options))[0]]


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def word(number, form="a", upos="X"):
    return f"{number}\t{form}\t_\t{upos}\t_\t_\t_\t_\t_\t_\n"


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_reads_the_same_however_it_is_saved_or_named(tmp_path, name, way):
    content = SAVED_AS[way]((FIXTURES / name).read_text(encoding="utf-8"))
    assert read(saved(tmp_path, name, content)) == SAMPLES[name]
    assert read(saved(tmp_path, "data.txt", content)) == SAMPLES[name]


def test_columns_can_be_chosen(tmp_path):
    assert read(FIXTURES / "sample.conllu", column="XPOS")[0][1] == ["NNP", "MD", "RB", "VB"]
    assert read(FIXTURES / "sample.conllu", column="5")[1][1] == ["NN", "CD"]
    assert read(FIXTURES / "sample.conll", column="2")[1][1] == ["SYM", "CD", "VBZ", "NNP"]
    assert read(FIXTURES / "sample.conll", column="-2")[1][1] == ["SYM", "CD", "VBZ", "NNP"]
    assert read(saved(tmp_path, "a", "1 a X\n2 b Y\n3 c X\n"), token_column=2) == [(["a", "b", "c"], ["X", "Y", "X"])]
    assert read(saved(tmp_path, "b", '{"tokens": ["a"], "ner": [3]}'), column="ner") == [(["a"], ["3"])]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("# X\n#tag Y\n", [(["#", "#tag"], ["X", "Y"])]),
        ("# written in a hurry\n# newdoc\na\tX\n", [(["a"], ["X"])]),
        ("New York\tX\n10\u00a0000\tY\n", [(["New York", "10\u00a0000"], ["X", "Y"])]),
        ("a    X\n  b\u2028c Y\n", [(["a", "b\u2028c"], ["X", "Y"])]),
        ("a X\n-DOCSTART- O\nb Y\n", [(["a"], ["X"]), (["b"], ["Y"])]),
        ("Token\tLabel\na\tX\n", [(["a"], ["X"])]),
        ("label\tword\tremark\nX\ta\tchecked\n", [(["a"], ["X"])]),
        ('"a"\t"X"\n""""\t"Y"\n', [(["a", '"'], ["X", "Y"])]),
        ('"a"\tX\nb Y\n', [(['"a"', "b"], ["X", "Y"])]),
        ('"\tX\n""""\tX\n""\tY\n', [(['"', '"', '""'], ["X", "X", "Y"])]),
        ("a X\n\n\ufeffb Y\n\ufeff X\n", [(["a"], ["X"]), (["b", "\ufeff"], ["Y", "X"])]),
        ("{ X\n} Y\n", [(["{", "}"], ["X", "Y"])]),
    ],
)
def test_awkward_tokens_and_lines(tmp_path, content, expected):
    assert read(saved(tmp_path, "data", content)) == expected


def test_a_code_page_is_read_when_named(tmp_path):
    assert read(saved(tmp_path, "a", "José X\n".encode("cp1252")), encoding="cp1252") == [(["José"], ["X"])]


@pytest.mark.parametrize(
    ("name", "content", "line", "cause"),
    [
        ("a", "a X\nJosé X\n".encode("cp1252"), 2, "--encoding"),
        ("a", b"a X\n" * 5000 + b"\xff X\n", 5001, "not utf-8"),
        ("a", "a X\nb Y\n".encode("utf-16")[:-1], 2, "not utf-16"),
        ("a", gzip.compress(b"a X\n", mtime=0), 1, "compressed"),
        ("a", "a X\nb\n", 2, "line 1 has 2"),
        ("a", "a\tX\n\tY\n", 2, "line 1 has 2"),
        ("a", "a X\n\nNew York Y\n", 3, "3 column"),
        ("a", "a,X\nb,Y\n", 1, "a token and a label"),
        ("a", "a\tX\n\n# note\nb\tY\n", 3, "either a comment"),
        ("a", "1 a X\n2 b Y\n3 c X\n", 1, "--token-column"),
        ("a", "B-X a\nO b\nO c\n", 1, "seems to hold labels"),
        ("a", "My corpus\n\na\tX\n", 1, "title"),
        ("a.conllu", word(1) + "2\tb\n", 2, "this line has 2"),
        ("a", word(1).replace("\t", " "), 1, "tab-separated"),
        ("a", word(1) + word(2) + word(1), 3, "blank line"),
        ("a", word(1) + word(3), 2, "expected word ID 2"),
        ("a", word(1, upos="_"), 1, "no UPOS label"),
        ("a", word(1, form=""), 1, "FORM"),
        ("a", '{"tokens": ["a"], "tags": ["X"]}\n{"tokens": \n', 2, "one JSON object a line"),
        ("a", '[{"tokens": ["a"], "tags": ["X"]}]', 1, "found a list"),
        ("a", '{"tokens": ["a"], "labels": ["X"]}', 1, "no key 'tags'"),
        ("a", '{"tokens": "a b", "tags": ["X"]}', 1, "must be a list"),
        ("a", '{"tokens": ["a", "b"], "tags": ["X"]}', 1, "2 items but 'tags' has 1"),
        ("a", '{"tokens": ["a"], "tags": [null]}', 1, "item 1 of 'tags'"),
        ("a", '{"tokens": ["a"], "tags": [" "]}', 1, "item 1 of 'tags'"),
        ("a", '{"tokens": ["a"], "tags": ["X"], "tags": ["Y"]}', 1, "appears 2 times"),
    ],
    ids=lambda value: value if isinstance(value, int) else str(value)[:20],
)
def test_a_malformed_file_gets_one_line_with_file_line_and_cause(tmp_path, name, content, line, cause):
    with pytest.raises(InputError) as caught:
        read(saved(tmp_path, name, content))
    message = str(caught.value)
    assert message.startswith(f"{tmp_path / name}:{line}: ") and cause in message and "\n" not in message


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("absent", {}, "No such file"),
        (".", {}, "directory"),
        ("sample.conll", {"column": "4"}, "no column 4"),
        ("sample.conll", {"column": "upos"}, "numbered from 1"),
        ("sample.conll", {"column": "1"}, "same column"),
        ("sample.conllu", {"column": "ner"}, "one of lemma, upos"),
        ("sample.conllu", {"token_column": 3}, "is for CoNLL columns"),
        ("sample.conll", {"encoding": "klingon"}, "unknown encoding"),
        ("sample.txt", {"format": "text"}, "has no labels"),
    ],
)
def test_a_wrong_path_or_option_is_named(name, options, cause):
    with pytest.raises(InputError, match=cause):
        read(FIXTURES / name, **options)


def test_a_file_without_sentences_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no sentence"):
        read(saved(tmp_path, "a", "\n \n"))


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("a.txt", "Ada left\nTom too\n", "text"),
        ("a.txt", "Hello\nAda left\n", "text"),
        ("a.txt", "# 1 fan\n#2 fan\n", "text"),
        ("a.txt", "1 two three four five six seven eight nine ten\n", "text"),
        ("a.txt", "my type is O\nand yours\n", "text"),
        ("a.txt", "my type is O\nand what is yours\n", "text"),
        ("a.txt", "", "text"),
        ("a.txt", "Ada B-PER\nleft O\n", "conll"),
        ("a.txt", "Ada\tNNP\n", "conll"),
        ("a.conll", "Ada\nleft\n", "conll"),
        ("a.txt", "# text = a\n" + word(1, upos="_"), "conllu"),
        ("a.txt", '{"tokens": ["a"]}', "jsonl"),
    ],
)
def test_the_format_of_a_file_to_tag_is_detected(tmp_path, name, content, expected):
    file = open_file(str(saved(tmp_path, name, content)), FileOptions(), labels=["O", "B-PER"])
    assert file.options.format == expected
    assert [line.text for block in file.blocks for line in block.lines] == content.splitlines()


def test_one_word_a_line_is_ambiguous_without_a_format(tmp_path):
    with pytest.raises(InputError, match=r"a\.txt:1: .*--format conll"):
        open_file(str(saved(tmp_path, "a.txt", "Ada\nleft\n")), FileOptions(), labels=["O"])


def written(name, prediction):
    file = open_file(str(FIXTURES / name), FileOptions(), labels=["O"])
    return file.format.write(next(block for block in file.blocks if block.tokens), prediction)


def test_each_format_writes_predictions_into_its_own_lines():
    five = Prediction(list("ABCDE"), [0.5, 1, 1, 1, 0.25], [Span(3, 5, "LOC", 0.125)])
    assert written("sample.conll", five)[0] == "Zoë NNP B-PER A 0.5000"
    assert written("sample.tsv", Prediction(list("ABCDE")))[:2] == ["# sent_id = 1", "Zoë\tB-PER\tA"]
    assert written("sample.txt", Prediction(list("ABCDE"))) == ["Zoë/A flew/B to/C San/D José/E"]
    assert json.loads(written("sample.jsonl", five)[0]) == {
        "id": 1,
        "tokens": ENTITIES[0][0],
        "tags": list("ABCDE"),
        "confidences": [0.5, 1, 1, 1, 0.25],
        "predicted_spans": [{"start": 3, "stop": 5, "type": "LOC", "confidence": 0.125}],
    }
    lines = written("sample.conllu", Prediction(list("ABCD"), [1, 1, 1, 0.5]))
    original = (FIXTURES / "sample.conllu").read_text(encoding="utf-8").splitlines()
    assert [lines[i] for i in (0, 1, 3, 6, 8)] == [original[i] for i in (0, 1, 3, 6, 8)]
    assert lines[7] == "4\tfly\t_\tD\tVB\t_\t_\t_\t_\tSpaceAfter=No|Confidence=0.5000"
