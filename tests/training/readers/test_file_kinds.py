"""Kinds of file that public corpora come in: what stands between their tokens, and how they name their labels."""

import json
import re

import pytest
from layouts import LAYOUTS, SENTENCES
from made_up import FIXTURES, SMALL, saved
from patterncrf_training import InputError, load_tagger
from reading import ONE_PLACE, layout_of, read, tagged

TWO_COLUMNS = LAYOUTS["two_columns.conll"][0]
TABLES = ["two_columns.conll", "conll2002.train", "conll2003_german.train", "headed.tsv", "empty_rows.csv"]
CLASSES = "we PRON\nsail VERB\n\ngulls NOUN\ncry VERB\nhere ADV\n\n" * 6


def before_each_sentence(name, lines):
    """The layout with these lines before each of its three sentences."""
    return re.sub(r"^(?=Zoë|#|Snow)", lines, LAYOUTS[name][0], flags=re.MULTILINE)


def with_outside(content, name):
    return re.sub(r"\bO\b", name, content)


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("opening", ["# a:b =", "# note:", "#", "## word tag"])
def test_a_comment_is_a_comment_however_many_words_it_has(tmp_path, name, opening):
    for count in range(1, 6):
        comment = f"{opening}{' text' * count}\n"
        assert read(saved(tmp_path, name, comment * 7 + before_each_sentence(name, comment))) == SENTENCES, comment


@pytest.mark.parametrize("comment", ["# scan:page = 4", "# scan:page =", "# the page turns here"])
def test_a_comment_inside_a_sentence_does_not_end_it(tmp_path, caplog, comment):
    assert read(saved(tmp_path, "a", TWO_COLUMNS.replace("left", f"{comment}\nleft"))) == SENTENCES
    assert not caplog.text


@pytest.mark.parametrize("before", ["gulls", "cry"], ids=["between sentences", "inside a sentence"])
@pytest.mark.parametrize("words", [("TODO", "2"), ("第1句", "第2句"), ("note", "other")])
def test_comments_among_plain_classes_are_passed_over_in_any_case_and_place(tmp_path, caplog, before, words):
    plain = CLASSES + "# NOUN\n"
    content = plain.replace(before, "# {}\n" + before, 2).format(*words)
    assert read(saved(tmp_path, "a", content)) == read(saved(tmp_path, "b", plain))
    assert f"passed over 2 line(s) as comments, such as '# {words[0]}'" in caplog.text


@pytest.mark.parametrize("row", ["{0} {1}", "{1} {0}", "{0} {1} {2}"])
def test_a_word_that_is_no_label_makes_a_comment_among_spans(tmp_path, caplog, row):
    lines = [row.format(*cells, i) for i, cells in enumerate([("Ada", "B-X"), ("#", "O"), ("left", "O")])]
    content = "\n".join([lines[0], "#" + " note" * row.count(" "), *lines[1:]])
    assert read(saved(tmp_path, "a", content)) == [(["Ada", "#", "left"], ["B-X", "O", "O"])]
    (warning,) = caplog.messages
    assert "passed over 1 line(s) as comments" in warning


@pytest.mark.parametrize("label", ["sym", "SYM", "#"])
@pytest.mark.parametrize("place", [0, 1])
def test_a_hash_with_one_class_to_itself_is_a_token_with_a_warning(tmp_path, caplog, label, place):
    lines = ["1 NUM", "fan NOUN"]
    lines.insert(place, f"# {label}")
    content = CLASSES + "\n".join(lines)
    tokens, tags = read(saved(tmp_path, "a", content.replace("# ", "#\t")))[-1]
    assert (tokens[place], tags[place]) == ("#", label) and not caplog.text
    assert read(saved(tmp_path, "a", content))[-1] == (tokens, tags)
    assert "read 1 line(s) as tokens that may be comments" in caplog.text


def test_a_hash_is_judged_by_the_label_column_wherever_that_is(tmp_path, caplog):
    file = saved(tmp_path, "a", "we N 0\n# N 3\n\n# V 5\ngo V 7\n")
    assert read(file, column="2") == [(["we", "#"], ["N", "N"]), (["#", "go"], ["V", "V"])] and not caplog.text


def test_numbered_comments_above_numbered_labels_are_all_warned_of(tmp_path, caplog):
    read(saved(tmp_path, "a", "".join(f"# {i}\nAda 1\nleft 0\nLima 2\n\n" for i in range(1, 5))))
    assert "read 2 line(s) as tokens" in caplog.text and "passed over 2 line(s)" in caplog.text


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("# token\tupos\txpos", "{1}\t{2}\t{3}"),
        ("# token,upos,xpos", "{1},{2},{3}"),
        ("# token,upos", "{1},{2}"),
        ("# word upos xpos", "{0} {1} {2} {3}"),
    ],
)
def test_a_header_may_start_with_a_hash(tmp_path, caplog, header, row):
    rows = "\n".join(row.format(*cells) for cells in [(1, "Ada", "PROPN", "NNP"), (2, "left", "VERB", "VBD")])
    file = saved(tmp_path, "a", f"# by Tom in May last year\n{header}\n" + f"{rows}\n\n" * 2)
    assert read(file, column="upos") == [(["Ada", "left"], ["PROPN", "VERB"])] * 2 and not caplog.text


@pytest.mark.parametrize("start", ["# word tag\n{0} {1} {2}\n", "# text, from 1990,\nword,pos,tag\n{0},{1},{2}\n"])
def test_a_comment_with_headings_does_not_name_the_wrong_columns(tmp_path, start):
    assert read(saved(tmp_path, "a", start.format("Ada", "NNP", "B-X"))) == [(["Ada"], ["B-X"])]


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("marker", ["<LEAD>\n\n", "<LEAD>\n", '<doc id="4">\n', "PART\n\n", "* * * * * *\n\n"])
def test_section_markers_are_passed_over_with_one_warning(tmp_path, caplog, name, marker):
    assert read(saved(tmp_path, name, before_each_sentence(name, marker))) == SENTENCES
    (warning,) = caplog.messages
    assert "passed over 3 line(s)" in warning and marker.strip() in warning


@pytest.mark.parametrize("marker", ["<LEAD>\t\t", "Part two\t\t", '"<LEAD>"\t""\t""'])
def test_a_marker_may_have_empty_cells(tmp_path, marker):
    content = f'{marker}\n\t\t\n"Ada"\t"B-X"\t"O"\n"left"\t"O"\t"O"\n\t\t\n' * 2
    assert read(saved(tmp_path, "a", content)) == [(["Ada", "left"], ["B-X", "O"])] * 2


def test_markup_may_close_a_sentence_and_tag_keeps_it(tmp_path):
    file = saved(tmp_path, "a.txt", "<s>\nAda\tB-PER\nleft\tO\n</s>\n<s>\n<b>\tO\n</s>\n")
    assert read(file) == [(["Ada", "left"], ["B-PER", "O"]), (["<b>"], ["O"])]
    output = tagged(file, layout_of(tmp_path, "two_columns.conll"))
    assert output == "<s>\nAda\tB-PER\tB-LOC\nleft\tO\tI-LOC\n</s>\n<s>\n<b>\tO\tB-LOC\n</s>\n"


def test_a_sentence_of_one_token_is_no_marker(tmp_path, caplog):
    assert read(saved(tmp_path, "a", "Oh INTJ\n\n" + CLASSES))[0] == (["Oh"], ["INTJ"])
    assert read(saved(tmp_path, "a", "Oh intj\n\n" + CLASSES.lower()))[0] == (["Oh"], ["intj"])
    assert read(saved(tmp_path, "a", TWO_COLUMNS + "Oh\t\n\n"), unknown_label="")[-1] == (["Oh"], [None])
    assert "passed over" not in caplog.text


@pytest.mark.parametrize("title", ["Sailing notes", "Notes", "Notes on a week of sailing"])
def test_a_title_above_plain_classes_is_passed_over(tmp_path, caplog, title):
    assert read(saved(tmp_path, "a", f"{title}\n\n{CLASSES}")) == read(saved(tmp_path, "b", CLASSES))
    (warning,) = caplog.messages
    assert "a:1: passed over 1 line(s)" in warning


@pytest.mark.parametrize("content", [f"SAILING NOTES\n\n{CLASSES}", f"mot classe\n{CLASSES}"])
def test_a_first_line_that_could_be_a_token_gets_a_warning(tmp_path, caplog, content):
    read(saved(tmp_path, "a", content))
    (warning,) = caplog.messages
    assert "line 1 may be a title" in warning


def flagged(first, last, between=""):
    """The corpus with a third column of flags, and ``between`` after its second sentence."""
    rows = [
        [f"{token}\t{tag}\t{first if i == 0 else last if i == len(tokens) - 1 else '_'}\n" for i, (token, tag) in pairs]
        for tokens, tags in SENTENCES
        for pairs in [enumerate(zip(tokens, tags, strict=True))]
    ]
    return "".join([*rows[0], *rows[1], between, *rows[2]])


@pytest.mark.parametrize("between", ["", "\n", "# source = b\n"])
@pytest.mark.parametrize(
    ("first", "last"),
    [("_", "EndOfSentence"), ("_", "Glued|EndOfSentence"), ("_", "EOS"), ("sent_start=Yes", "_"), ("BOS", "EOS")],
)
def test_a_flag_ends_or_starts_a_sentence(tmp_path, caplog, first, last, between):
    file = saved(tmp_path, "a.tsv", flagged(first, last, between))
    assert read(file, column="2") == SENTENCES and not caplog.text
    output = tagged(file, layout_of(tmp_path, "two_columns.conll"))
    assert read(saved(tmp_path, "b.tsv", output), column="4") == ONE_PLACE


def test_a_flag_that_is_a_label_a_lemma_or_denied_ends_no_sentence(tmp_path):
    assert len(read(saved(tmp_path, "a", flagged("_", "EOS")), column="3")) == 1
    assert len(read(saved(tmp_path, "a", flagged("_", "EndOfSentence=No")), column="2")) == 1
    assert len(read(saved(tmp_path, "a", "my my O\nEOS EOS B-X\nbroke break O\n"))) == 1


@pytest.mark.parametrize(
    "content",
    [
        "Buy Buy O\nVIDEOS EOS O\nfrom rom O\nAmazon zon B-X\n",
        "to _ O\nLogan BOS B-X\nnow _ O\n\nwe _ O\ngo _ O\n\nso _ O\n",
    ],
    ids=["suffixes", "codes"],
)
def test_eos_or_bos_among_ordinary_values_is_no_flag(tmp_path, content):
    assert len(read(saved(tmp_path, "a", content), column="3")) == len(content.split("\n\n"))


@pytest.mark.parametrize("name", ["conll2002.train", "label_first.bio", "universal_ner.iob2", "empty_rows.csv"])
def test_the_labels_are_found_whatever_the_outside_label_is_called(tmp_path, name):
    expected = [(tokens, ["Rest" if tag == "O" else tag for tag in tags]) for tokens, tags in SENTENCES]
    assert read(saved(tmp_path, name, with_outside(LAYOUTS[name][0], "Rest"))) == expected


@pytest.mark.parametrize(
    ("content", "options", "scheme", "people"),
    [
        (with_outside(TWO_COLUMNS, "Rest"), [], "BIO", 3),
        (with_outside(TWO_COLUMNS, "Rest"), ["--scheme", "BILOU"], "BILOU", 3),
        (with_outside(TWO_COLUMNS, "Rest").replace(",\tRest", ",\tMark"), ["--outside-label", "Rest,Mark"], "BIO", 3),
        (with_outside(re.sub("[BI]-", "", TWO_COLUMNS), "Rest"), ["--outside-label=Rest", "--scheme=IO"], "IO", 2),
    ],
    ids=["found", "another scheme", "several", "bare types"],
)
def test_another_outside_label_keeps_its_name_and_is_in_no_span(patterncrf, tmp_path, content, options, scheme, people):
    file, out = saved(tmp_path, "a", content), tmp_path / "m"
    status, _, err = patterncrf("fit", file, "--dev", file, "--out", out, *SMALL, "--min-epoch-steps", 40, *options)
    assert status == 0 and f"scheme {scheme} with 'Rest' as the outside label" in err
    assert json.loads((out / "tagger.json").read_text())["format"] == 3
    tagger = load_tagger(out)
    assert tagger.outside_label == "Rest" and not {"O", "Mark"} & set(tagger.labels)
    scores = tagger.evaluate(file)
    assert {name: row["support"] for name, row in scores["types"].items()} == {"LOC": 2, "PER": people}
    assert tagger.evaluate(saved(tmp_path, "b", content.replace("Rest", "O"))) == scores
    predictions = tagger.tag([tokens for tokens, _ in SENTENCES])
    assert any("Rest" in prediction.tags for prediction in predictions)
    for prediction in predictions:
        inside = {i for span in prediction.spans for i in range(span.start, span.stop)}
        assert inside == {i for i, tag in enumerate(prediction.tags) if tag != "Rest"}


@pytest.mark.parametrize(("options", "format"), [([], 2), (["--outside-label=O"], 2), (["--outside-label=O,Mark"], 3)])
def test_only_another_outside_label_needs_format_3(patterncrf, tmp_path, options, format):
    assert patterncrf("fit", saved(tmp_path, "a", TWO_COLUMNS), "--out", tmp_path / "m", *SMALL, *options)[0] == 0
    assert json.loads((tmp_path / "m" / "tagger.json").read_text())["format"] == format


def test_a_model_scores_a_file_with_another_outside_label(patterncrf, tmp_path):
    usual, other = saved(tmp_path, "a", TWO_COLUMNS), saved(tmp_path, "b", with_outside(TWO_COLUMNS, "0"))
    expected = patterncrf("evaluate", FIXTURES / "format_1", usual)
    assert patterncrf("evaluate", FIXTURES / "format_1", other, "--outside-label", "0") == expected and not expected[0]


@pytest.mark.parametrize("indent", [None, 1, "lines"])
@pytest.mark.parametrize("name", ["a.json", "nameless"])
def test_pairs_of_a_text_and_its_spans_are_read_and_written_as_pairs(tmp_path, name, indent):
    pairs = [['Ada said "no"', {"entities": [[0, 3, "PER"]]}], ["in Oslo", {"entities": [[3, 7, "LOC"]], "id": 2}]]
    lines = indent == "lines"
    file = saved(tmp_path, name, "\n".join(map(json.dumps, pairs)) if lines else json.dumps(pairs, indent=indent))
    assert [tags for _, tags in read(file)] == [["B-PER", "O", "O", "O", "O"], ["O", "B-LOC"]]
    output = tagged(file, layout_of(tmp_path, "two_columns.conll"))
    text, fields = json.loads(output.splitlines()[1]) if lines else json.loads(output)[1]
    assert (text, fields["entities"], fields["id"]) == ("in Oslo", [[0, 7, "LOC"]], 2)


def with_features(labels):
    rows = [[f"w{i}", *(f"F{k}{(i + k) % 3}" for k in range(9)), labels[i % 4]] for i in range(12)]
    return "".join(" ".join(row) + "\n" * (1 + (i % 4 == 3)) for i, row in enumerate(rows))


def test_the_last_of_many_columns_is_chosen_or_offered_first(tmp_path):
    labels = ["I-<ship>", "<ship>", "<ship>", "I-<port>"]
    assert read(saved(tmp_path, "a", with_features(labels)))[0][1] == labels
    with pytest.raises(InputError, match="and 4 more could each hold the labels; choose with --column 11 or"):
        read(saved(tmp_path, "a", with_features(["ship", "ship", "port", "sea"])))


@pytest.mark.parametrize("mark", "/_\\#:")
@pytest.mark.parametrize("row", ["{1}{3}{2}\n", "{0}\t{1}{3}{2}\n", "{1}{3}{2} ", "{1}{3}{2}\t"])
def test_a_tag_joined_to_its_word_is_named(tmp_path, mark, row):
    sentences = [[("Ada", "NNP"), ("left", "VBD")], [("Tom", "B-PER"), ("did", "O"), ("too", "O")]]
    content = "".join(
        "".join(row.format(i, *pair, mark) for i, pair in enumerate(pairs, 1)) + "\n" for pairs in sentences
    )
    with pytest.raises(InputError, match=r"joined to its word as in 'Ada.*NNP', a layout that is not read"):
        read(saved(tmp_path, "a", content))


@pytest.mark.parametrize("separator", ["\t", " "])
@pytest.mark.parametrize(
    ("tokens", "tags"),
    [
        (["12", "15", "7"], ["walk_up", "walk_up", "sit_down"]),
        (["나+는", "학교+에", "가+ㄴ다"], ["NP+JX", "NNG+JKB", "VV+EF"]),
        (["a:b", "c:d", "e:f"], ["per:name", "x:y", "x:y"]),
    ],
)
def test_a_table_whose_cells_hold_a_joining_mark_is_read(tmp_path, separator, tokens, tags):
    sentence = "".join(f"{token}{separator}{tag}\n" for token, tag in zip(tokens, tags, strict=True))
    assert read(saved(tmp_path, "a", f"{sentence}\n" * 2)) == [(tokens, tags)] * 2


def test_a_table_that_looks_joined_is_read_if_the_user_or_the_model_knows_its_columns(tmp_path):
    file, expected = saved(tmp_path, "a", "1\twalk_up\n2\tsit_down\n"), [(["1", "2"], ["walk_up", "sit_down"])]
    assert read(file, column="2") == read(file, token_column=1) == expected
    assert read(file, layout_of(tmp_path, "two_columns.conll")) == expected


def test_equally_long_sentences_with_an_unusual_joining_mark_get_a_warning(tmp_path, caplog):
    read(saved(tmp_path, "a", "Ada#NNP left#VBD\nTom#NNP ran#VBD\n"))
    assert "a tag joined to them, as in 'Ada#NNP'" in caplog.text


def test_a_tag_joined_to_the_tokens_beside_a_label_column_gets_a_warning(tmp_path, caplog):
    read(saved(tmp_path, "a", TWO_COLUMNS.replace("\t", "/NN\t")))
    assert "a tag joined to them, as in 'Zoë/NN'" in caplog.text


@pytest.mark.parametrize("separator", ["  ", "\t"])
@pytest.mark.parametrize("more", ["", " (V*)"])
def test_columns_of_brackets_are_named(tmp_path, separator, more):
    content = f"Ada NNP (S(NP*) (PER)\nleft VBD (VP*)) *\n\nNew NNP (NP* (LOC*{more}\nYork NNP *) *){more}\n"
    with pytest.raises(InputError, match=r"mark spans with brackets.*a layout that is not read"):
        read(saved(tmp_path, "a", content.replace(" ", separator)))


@pytest.mark.parametrize("row", ["s{0}\t{1} {1} {1}\n", "{0}\t1\t{1}\n{0}\t2\t{1}\n{0}\t3\t{1}\n\n"])
@pytest.mark.parametrize("count", [3, 60])
def test_a_joined_tag_is_named_beside_sentence_numbers(tmp_path, row, count):
    content = "".join(row.format(i, f"{'ab' * (i % 7 + 1)}/NN") for i in range(1, count + 1))
    with pytest.raises(InputError, match="joined to its word"):
        read(saved(tmp_path, "a", content))


@pytest.mark.parametrize(
    "comment",
    ["# columns: token, form, ner", "# Made in May, words, tags", "# Columns:,word,tag", "# The columns are,word,tag"],
)
def test_prose_with_headings_in_it_is_no_header(tmp_path, comment, caplog):
    content = f"{comment}\n" + "Ada,NNP,B-X\nleft,VBD,O\n\n" * 2
    assert read(saved(tmp_path, "a.csv", content)) == [(["Ada", "left"], ["B-X", "O"])] * 2
    (warning,) = caplog.messages
    assert "as a comment, though it may be the header, so the tokens are in column 1 (Ada, left)" in warning


@pytest.mark.parametrize(
    ("header", "is_doubtful"),
    [
        ("# Columns are,word,tag", True),
        ("# note,word,tag", True),
        ("Columns are,word,tag", True),
        ("# Columns are\tword\ttag", True),
        ("# pos,word,tag", False),
        ("source,word,tag", False),
        ("Sentence #,word,tag", False),
    ],
)
def test_a_doubtful_header_gets_one_warning_that_names_the_columns(tmp_path, caplog, header, is_doubtful):
    rows = "x,Ada,B-X\nx,left,O\n\ny,Tom,B-X\ny,ran,O\n"
    file = saved(tmp_path, "a", f"{header}\n" + (rows.replace(",", "\t") if "\t" in header else rows))
    assert read(file)[0] == (["Ada", "left"], ["B-X", "O"])
    chosen = "the tokens are in column 'word' (Ada, left, Tom) and the labels in column 'tag' (B-X, O)"
    assert [chosen in message for message in caplog.messages] == [True] * is_doubtful


def test_a_header_after_two_hashes_names_its_first_column(tmp_path):
    assert read(saved(tmp_path, "a", "## word\tlabel\nAda\tB-X\n"), token_column="word") == [(["Ada"], ["B-X"])]


def test_a_hash_is_tagged_in_a_file_without_labels(tmp_path):
    file = saved(tmp_path, "a.conll", "we PRP\npay VBP\n# #\n5 CD\n\nit PRP\n# NN\n")
    lines = tagged(file, layout_of(tmp_path, "two_columns.conll")).splitlines()
    assert [len(line.split()) for line in lines] == [3, 3, 3, 3, 0, 3, 3]


def test_a_token_may_be_a_hash_and_a_word_between_tabs(tmp_path):
    assert read(saved(tmp_path, "a", "we\tO\n# 1\tCD\nx\tB-X\n")) == [(["we", "# 1", "x"], ["O", "CD", "B-X"])]


def test_headlines_without_a_flag_do_not_switch_the_flags_off(tmp_path):
    content = "Title _ O\n\nwe _ O\ngo EOS O\nAda _ B-X\nran EOS O\n\n" * 3
    assert [len(tokens) for tokens, _ in read(saved(tmp_path, "a", content))] == [1, 2, 2] * 3


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("header", ["# surface form,label,pos", "# raw spelling,label,word"])
def test_the_first_heading_after_a_hash_may_have_two_words(tmp_path, header, separator):
    content = f"{header}\n" + "Ada,name,Ada\nleft,other,left\n\n" * 2
    file = saved(tmp_path, "a", content.replace(",", separator))
    assert read(file, column="label") == [(["Ada", "left"], ["name", "other"])] * 2


def test_labels_that_stay_the_same_in_a_sentence_are_no_numbering(tmp_path):
    content = "".join(f"walk_up\t{label}\nrun_down\t{label}\nsit_up\t{label}\n\n" for label in "123")
    assert read(saved(tmp_path, "a", content)) == [(["walk_up", "run_down", "sit_up"], [label] * 3) for label in "123"]
