"""One small made-up corpus, written in the layouts of well-known public ones."""

import csv
import io
import json

SENTENCES = [
    (["Zoë", "van", "Dam", "left", "Lima"], ["B-PER", "I-PER", "I-PER", "O", "B-LOC"]),
    (["#", "1", ",", "said", "Tom", "Ada"], ["O", "O", "O", "O", "B-PER", "B-PER"]),
    (["Snow", "in", "San", "José", '"'], ["O", "O", "B-LOC", "I-LOC", "O"]),
]
NAMES = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]


def _rows(row, before="", after="\n"):
    """The corpus with each token written by the format string ``row``."""
    text = ""
    for s, (tokens, tags) in enumerate(SENTENCES, 1):
        text += before.format(s=s)
        for i, (token, tag) in enumerate(zip(tokens, tags, strict=True), 1):
            inside = tag != "O"
            names = {"s": s, "i": i, "token": token, "tag": tag, "lemma": token.lower(), "n": 10 * s + i}
            names |= {"pos": "NNP" if inside else "SYM", "chunk": f"{tag[0]}-NP" if inside else "B-VP"}
            names |= {"who": "kim" if inside else "-", "sparse": f"NER={tag}" if inside else "_"}
            names |= {"first": f"Sentence: {s}" if i == 1 else "", "quoted": _quoted(token)}
            text += row.format(**names) + "\n"
        text += after
    return text


def _quoted(token):
    output = io.StringIO()
    csv.writer(output, lineterminator="").writerow([token])
    return output.getvalue()


def _spans(tokens, tags):
    found, start = [], 0
    for token, tag in zip(tokens, tags, strict=True):
        if tag[0] == "B":
            found.append([start, None, tag[2:]])
        if tag != "O":
            found[-1][1] = start + len(token)
        start += len(token) + 1
    return found


def _objects(make):
    return [make(tokens, tags, " ".join(tokens), _spans(tokens, tags)) for tokens, tags in SENTENCES]


def _lines(make):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in _objects(make))


def _keyed(spans, *keys):
    return [dict(zip(keys, span, strict=True)) for span in spans]


def _studio(text, spans):
    return [{"start": start, "end": end, "text": text[start:end], "labels": [name]} for start, end, name in spans]


def _task(tokens, tags, text, spans):
    result = [{"type": "labels", "from_name": "ner", "to_name": "text", "value": one} for one in _studio(text, spans)]
    return {"annotations": [{"result": result}, {"result": [], "was_cancelled": True}], "data": {"text": text}}


def _hub(tokens, tags, text, spans):
    others = {"pos_tags": [len(token) for token in tokens], "chunk_tags": [i % 2 for i in range(len(tokens))]}
    return {"id": "7", "tokens": tokens, **others, "ner_tags": [NAMES.index(tag) for tag in tags]}


def _prodigy(tokens, tags, text, spans):
    marked = _keyed(spans, "start", "end", "label")
    return {"text": text, "tokens": [{"text": token} for token in tokens], "spans": marked, "answer": "accept"}


_UD = "{i}\t{token}\t{lemma}\t{pos}\t_\t_\t0\tdep\t_\t"
_KAGGLE = "Sentence #,Word,POS,Tag\n"

# File name: its content, and the options that it needs.
LAYOUTS = {
    "two_columns.conll": (_rows("{token}\t{tag}"), {}),
    "conll2003.txt": ("-DOCSTART- -X- -X- O\n\n" + _rows("{token} {pos} {chunk} {tag}"), {}),
    "conll2003_german.train": (_rows("{token} {lemma} {pos} {chunk} {tag}"), {}),
    "conll2002.train": ("-DOCSTART- -DOCSTART- O\n" + _rows("{token} {pos} {tag}"), {}),
    "label_first.bio": (_rows("{tag}\t{token}"), {}),
    "offsets_between.tsv": (_rows("{token}\tdoc{s}\t{n}\t{tag}"), {}),
    "document_first.conll": (_rows("doc/{s} 0 {i} {token} {pos} {tag}"), {}),
    "universal_ner.iob2": (_rows("{i}\t{token}\t{tag}\t-\t{who}", "# sent_id = {s}\n"), {}),
    "germeval.tsv": (_rows("{i}\t{token}\t{tag}\tO", "#\tpaper/{s}\t[2001-02-03]\t\n"), {}),
    "multiconer.conll": (_rows("{token} _ _ {tag}", "# id a{s}\tdomain=en\n"), {}),
    "multiconer_spaced.conll": (_rows("{token} _ _ {tag}", "# id a{s} domain=en\n"), {}),
    "wikiann": (_rows("en:{token}\t{tag}"), {}),
    "headed.tsv": ("TOKEN\tLABEL\tPOS\n" + _rows("{token}\t{tag}\t{pos}"), {}),
    "plus.conllup": ("# global.columns = ID FORM UPOS NE NOTE\n" + _rows("{i}\t{token}\t{pos}\t{tag}\t_"), {}),
    "plus_named.conllup": ("# global.columns = FORM NE INNER\n" + _rows("{token}\t{tag}\t{chunk}"), {"column": "ne"}),
    "norne.conllu": (_rows(_UD + "name={tag}|SpaceAfter=No", "# sent_id = {s}\n"), {"column": "name"}),
    "sparse_misc.conllu": (_rows(_UD + "{sparse}"), {"column": "NER"}),
    "kaggle.csv": (_KAGGLE + _rows("{first},{quoted},{pos},{tag}", after=""), {}),
    "kaggle_filled.csv": (_KAGGLE + _rows("Sentence: {s},{quoted},{pos},{tag}", after=""), {}),
    "kaggle_semicolons.csv": (_KAGGLE.replace(",", ";") + _rows("{first};{quoted};{pos};{tag}", after=""), {}),
    "kaggle_tabs.tsv": (_KAGGLE.replace(",", "\t") + _rows("{first}\t{token}\t{pos}\t{tag}", after=""), {}),
    "kaggle_headless.csv": (_rows("{first},{quoted},{pos},{tag}", after=""), {}),
    "pandas.csv": (",words,labels,sentence_id\n" + _rows("{n},{quoted},{tag},{s}", after=""), {}),
    "numbered.csv": ("id,token,ner\n" + _rows("{i},{quoted},{tag}", after=""), {}),
    "empty_rows.csv": ("Mot,Classe\n" + _rows("{quoted},{tag}", after=",\n"), {}),
    "hub.jsonl": (_lines(_hub), {"labels": ",".join(NAMES)}),
    "words.jsonl": (_lines(lambda tokens, tags, text, _: {"text": text, "words": tokens, "labels": tags}), {}),
    "array.json": (json.dumps(_objects(lambda tokens, tags, *_: {"ner": tags, "tokens": tokens}), indent=1), {}),
    "doccano.jsonl": (_lines(lambda _, __, text, spans: {"text": text, "label": spans, "Comments": []}), {}),
    "doccano_relations.jsonl": (
        _lines(
            lambda _, __, text, spans: {"text": text, "entities": _keyed(spans, "start_offset", "end_offset", "label")}
        ),
        {},
    ),
    "prodigy.jsonl": (_lines(_prodigy), {}),
    "label_studio.json": (json.dumps(_objects(_task)), {}),
    "label_studio_min.json": (
        json.dumps(_objects(lambda _, __, text, spans: {"text": text, "label": _studio(text, spans)}), indent=2),
        {},
    ),
}
