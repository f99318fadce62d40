import codecs
import gzip
import json
import re
import unicodedata

import pytest
from made_up import FIXTURES, saved
from patterncrf_training import FileOptions, InputError, Prediction, Span
from patterncrf_training.readers import lines, open_file
from patterncrf_training.readers.base import MAX_SENTENCE, Request
from reading import read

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


def to_tag(path):
    return open_file(Request(str(path), FileOptions(), labelled=False, known=["O", "B-PER", "."]))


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
    file = saved(tmp_path, "c", "Mot;Lemme;Classe\nirai;aller;V\n")
    assert read(file, token_column="lemme", column="Classe") == [(["aller"], ["V"])]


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
        ("[ X\n{ Y\n", [(["[", "{"], ["X", "Y"])]),
        ("a\tX\n\tY\n \tX\nb\tY\n", [(["a", " ", " ", "b"], ["X", "Y", "X", "Y"])]),
        ("a X\n  Y\n\u3000 X\n", [(["a", " ", "\u3000"], ["X", "Y", "X"])]),
        ("a,X\nb,Y\n", [(["a", "b"], ["X", "Y"])]),
        ("a, X\nb, Y\n", [(["a", "b"], ["X", "Y"])]),
        (", X\n1,000 Y\n", [([",", "1,000"], ["X", "Y"])]),
        ("1 X\n2 Y\n3 X\n", [(["1", "2", "3"], ["X", "Y", "X"])]),
        ("1 a X\n2 b Y\n3 c X\n", [(["a", "b", "c"], ["X", "Y", "X"])]),
        ("a 0 0\nb 1 0\nc 2 0\nd 3 1\n", [(["a", "b", "c", "d"], ["0", "0", "0", "1"])]),
        ("NOUN cats\nVERB chase\nNOUN mice\n", [(["cats", "chase", "mice"], ["NOUN", "VERB", "NOUN"])]),
        ("cats cat N\nchased chase V\n", [(["cats", "chased"], ["N", "V"])]),
        ("Tags tag N\nhelp help V\n", [(["Tags", "help"], ["N", "V"])]),
        ("###MEDLINE:123\n\na\tX\n", [(["a"], ["X"])]),
        ("a N 1\nb V 0\nc N 0\n", [(["a", "b", "c"], ["1", "0", "0"])]),
        ("word O\ntag B-X\n", [(["word", "tag"], ["O", "B-X"])]),
        ("a neg\nword pos\nb pos\n", [(["a", "word", "b"], ["neg", "pos", "pos"])]),
        ("word\ttag\na\tX\nword\ttag\nb\tY\n", [(["a"], ["X"]), (["b"], ["Y"])]),
        ('word,tag,note\n"""",X,"two\nlines"\n",",Y,\n', [(['"', ","], ["X", "Y"])]),
        (word(1) + word(2, upos="_"), [(["a", "a"], ["X", None])]),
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
        ("a", "a\tX\nb\t\n", 2, "'b' has no label"),
        ("a", "a X\nb\0 Y\n", 2, "NUL byte"),
        ("a", b"%PDF-1.7\n", 1, "not text"),
        ("a", bytes(range(1, 256)), 1, "not text"),
        ("a", "é X\nè X\nà X\n".encode() + b"\xe9 X\n", 4, "most of the file is UTF-8"),
        ("a", "a X\n\nNew York Y\n", 3, "3 column"),
        ("a", "a\nb\n", 1, "a token and a label"),
        ("a.csv", 'word,tag\n",O\nb,O\n",O\n', 2, "quotation mark"),
        ("a.csv", "word,tag\na,O\n,,O\n", 3, "3 column"),
        ("a", "a X\n#\nb Y\n", 2, "1 column"),
        ("a", "a X\n\n#tag\nb Y\n", 3, "1 column"),
        ("a", "a B-X O\nb I-X B-X\n", 1, "--column 2 or --column 3"),
        ("a", "a NOUN NN\nb VERB VBZ\n", 1, "--column 2 or --column 3"),
        ("a", "a B-X NN\nb O VBZ\n", 1, "--column 2 or --column 3"),
        ("a", "word upos xpos\na NOUN NN\nb VERB VBZ\n", 1, "--column upos or --column xpos"),
        ("a", "".join(f"{'xy'[i % 2]} {'w' * i} O\n" for i in range(1, 30)), 1, "--token-column 1 or --token-column 2"),
        ("a", "".join(f"w{i} v{i}\n" for i in range(60)), 1, "no column looks like labels"),
        ("a", "B-NP\tw[0]=Ada\tpos[0]=NNP\t__BOS__\nO\tw[-1]=Ada\tw[0]=left\n", 1, "CRFsuite"),
        ("a", "Ada/NNP left/VBD\nTom/NNP did/VBD\n", 1, "labels inline"),
        ("a", "play some jazz\nbook a table for two\nstop it\n", 1, "seq.in and seq.out"),
        ("a.csv", "text,labels\nAda left for Oslo,B-X O O B-Y\nTom did not go,B-X O O O\n", 1, "sentence on each row"),
        ("a", "".join(f"{i} _ O\n" for i in range(1, 20)), 1, "numbers the tokens"),
        ("a.csv", "sentence,label\nWe liked it a lot,good\nIt was far too long,bad\n", 1, "sentence on each row"),
        ("a", "T1\tPER 0 3\tAda\n", 1, "brat"),
        ("a", "My corpus\na\tX\n", 1, "title"),
        ("a.conllu", word(1) + "2\tb\n", 2, "this line has 2"),
        ("a", word(1).replace("\t", " "), 1, "tab-separated"),
        ("a", word(1) + word(2) + word(1), 3, "blank line"),
        ("a", word(1) + word(3), 2, "expected word ID 2"),
        ("a", word(1, upos="_"), 1, "UPOS column is empty"),
        ("a", word(1, form=""), 1, "FORM"),
        ("a", '{"tokens": ["a"], "tags": ["X"]}\n{"tokens": \n', 2, "one JSON object a line"),
        ("a.json", '[["a"], ["X"]]', 1, "found a list"),
        ("a", '[\n{"tokens": ["a"],\n"tags": ["X"]},\n{"tokens": ["a"],\n"tags": []}]', 4, "'tags' has 0"),
        ("a", '[\n{"tokens": ["a"], "tags": ["X"]}\n{}]', 3, "',' or ']' is missing"),
        ("a", '[{"tokens": ["a"],\n"tags": ["X"', 2, "one JSON array"),
        ("a.json", "[" * 100_000, 1, "recursion"),
        ("a", '{"tokens": ["a"]}', 1, "no key 'tags'"),
        ("a", '{"text": "ab cd", "label": [[0, 4, "X"], [3, 5, "Y"]]}', 1, "overlap"),
        ("a", '{"text": "ab", "label": [[0, 4, "X"]]}', 1, "outside its text"),
        ("a", '{"text": "ab", "label": ["X"]}', 1, "a start, an end and one label"),
        ("a", '{"text": "ab cd", "spans": [{"start": 1, "end": 4, "label": "X", "text": "ab"}]}', 1, "covers 'b c'"),
        ("a", '{"text": "ab", "label": [[0, 1, "X"]], "spans": [[0, 2, "X"]]}', 1, "--column label or --column spans"),
        ("a", '{"tokens": "a b", "tags": ["X"]}', 1, "must be a list"),
        ("a", '{"tokens": ["a", "b"], "tags": ["X"]}', 1, "2 items but 'tags' has 1"),
        ("a", '{"tokens": ["a"], "tags": [null]}', 1, "item 1 of 'tags'"),
        ("a", '{"tokens": ["a"], "tags": [" "]}', 1, "'a' has no label"),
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
        ("sample.conll", {"column": "1", "token_column": 1}, "same column"),
        ("sample.conllu", {"column": "ner"}, "filled: upos, xpos, misc"),
        ("sample.conllu", {"token_column": 11}, "no column 11"),
        ("sample.txt", {"token_column": 1, "format": "text"}, "is for files with columns"),
        ("sample.conll", {"labels": "O,O"}, "each label once"),
        ("sample.conll", {"labels": "O,B-LOC"}, "'B-PER' is none of the 2"),
        ("seq.in", {}, "parallel files"),
        ("sample.conll", {"encoding": "klingon"}, "unknown encoding"),
        ("sample.txt", {"format": "text"}, "has no labels"),
    ],
)
def test_a_wrong_path_or_option_is_named(name, options, cause):
    with pytest.raises(InputError, match=cause):
        read(FIXTURES / name, **options)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("大阪 B-LOC\nから O\n来 O\nました O\n", "euc_jp"),
        ("大阪 B-LOC\nから O\n来 O\nました O\n", "cp932"),
        ("他 O\n住 O\n在 O\n南 B-LOC\n京 I-LOC\n", "gb18030"),
        ("Киев B-LOC\nстоит O\nна O\nреке O\n", "cp1251"),  # noqa: RUF001
        ("Año O\nen O\nLogroño B-LOC\ntambién O\n", "cp1252"),
    ],
)
def test_the_first_encoding_offered_reads_the_file(tmp_path, text, encoding):
    file = saved(tmp_path, "a", text.encode(encoding))
    with pytest.raises(InputError) as caught:
        read(file)
    offered = re.search(r"--encoding (\S+)", str(caught.value))[1]
    assert read(file, encoding=offered)[0][0] == text.split()[::2]


def test_a_line_or_sentence_past_the_limit_is_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="a:2: this line is too long"):
        read(saved(tmp_path, "a", "a X\n" + "b" * lines.MAX_LINE + " X\n"))
    many = ["w"] * (MAX_SENTENCE + 1)
    with pytest.raises(InputError, match="a:1: this sentence is too long"):
        read(saved(tmp_path, "a", json.dumps({"tokens": many, "tags": many})))
    monkeypatch.setattr(lines, "MAX_JSON_LINE", 2 * lines.MAX_LINE)
    with pytest.raises(InputError, match="a:1: this line is too long"):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("word,tag\n" + "a,X\nb,Y\n" * 10, "a:2: the file is one sentence"),
        ("1 a X\n2 b Y\n\n1 c X\n2 d X\n\n3 e Y\n", "a:7: a blank row starts a sentence"),
    ],
)
def test_missing_or_stray_sentence_breaks_get_a_warning(tmp_path, caplog, content, warning):
    read(saved(tmp_path, "a", content))
    assert warning in caplog.text


def test_a_treebank_without_its_words_is_refused(tmp_path):
    with pytest.raises(InputError, match="withheld"):
        read(saved(tmp_path, "a", word(1, "_") + "\n" + word(1, "_")))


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
        ("a.txt", "my type is O\n", "text"),
        ("a.txt", "Ada left .\nTom too .\n", "text"),
        ("a.txt", "Yes, Ada\nNo, Tom\n", "text"),
        ("a.txt", "Ada NNP B-PER\nleft VBD O\n", "conll"),
        ("a.txt", "Ada B-PER\nleft O\nIBM B-ORG\n", "conll"),
        ("a.txt", "Sentence,Word\n1,Ada\n", "csv"),
        ("a.csv", "word\nAda\n", "csv"),
        ("a.txt", '{"text": "Ada left"}', "offsets"),
        ("a.txt", "Ada B-PER\nleft O\n", "conll"),
        ("a.txt", "Ada\tNNP\n", "conll"),
        ("a.conll", "Ada\nleft\n", "conll"),
        ("a.txt", "# text = a\n" + word(1, upos="_"), "conllu"),
        ("a.txt", '{"tokens": ["a"]}', "jsonl"),
    ],
)
def test_the_format_of_a_file_to_tag_is_detected(tmp_path, name, content, expected):
    file = to_tag(saved(tmp_path, name, content))
    assert file.options.format == expected
    assert [line.text for block in file.format.read() for line in block.lines] == content.splitlines()


@pytest.mark.parametrize("content", ["Ada\nleft\n", "her type is O\nhis was also O\n"])
def test_what_could_be_tokens_or_sentences_asks_for_a_format(tmp_path, content):
    with pytest.raises(InputError, match=r"a\.txt:1: .*--format conll"):
        to_tag(saved(tmp_path, "a.txt", content))


def written(name, prediction):
    file = to_tag(FIXTURES / name)
    return file.format.write(next(block for block in file.format.read() if block.tokens), prediction)


def test_each_format_writes_predictions_into_its_own_lines():
    five = Prediction(list("ABCDE"), [0.5, 1, 1, 1, 0.25], [Span(3, 5, "LOC", 0.125)])
    assert written("sample.conll", five)[0] == "Zoë NNP B-PER A 0.5000"
    assert written("sample.tsv", Prediction(list("ABCDE")))[0] == "Zoë\tB-PER\tA"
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
