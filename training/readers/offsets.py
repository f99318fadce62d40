"""JSON objects with a text and spans in character offsets, as doccano, Label Studio, Prodigy and spaCy have them."""

import json
import logging
import re
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from ..prediction import Prediction, Span
from .base import Block, Layout, Request
from .jsonl import described
from .records import Record
from .text import cut

_TEXT_KEYS = ("text", "data", "content", "sentence")
_SPAN_KEYS = ("label", "labels", "spans", "entities", "annotations")
_PARTS = (("start", "start_offset", "begin"), ("end", "end_offset"), ("label", "labels", "type", "tag"))

_log = logging.getLogger(__package__)


class _Marked(NamedTuple):
    start: int
    end: int
    type: str


def text_of(fields: dict[str, Any], key: int | str | None) -> tuple[str, str] | None:
    """The key of an object's text, and the text. Label Studio keeps it a level down, in ``data``."""
    inner = fields["data"] if isinstance(fields.get("data"), dict) else {}
    for name in [str(key)] if key else _TEXT_KEYS:
        for holder in (fields, inner):
            if isinstance(holder.get(name), str):
                return name, holder[name]
    return None


def _is_task(fields: dict[str, Any]) -> bool:
    """Whether this is Label Studio's full export, where each annotation has a ``result`` that holds the spans."""
    return isinstance(fields.get("data"), dict)


def _names(item: Any) -> list[str] | None:
    """The keys under which a span has its start, end and type."""
    found = [next((name for name in names if name in item), "") for names in _PARTS] if isinstance(item, dict) else [""]
    return found if all(found) else None


def _squeezed(text: str) -> str:
    return re.sub(r"\s|\\n", "", text)


def _marked(item: Any, text: str, record: Record) -> _Marked:
    parts = [item[name] for name in names] if (names := _names(item)) else item
    shown = json.dumps(item, ensure_ascii=False)[:80]
    if isinstance(parts, list) and len(parts) == 3 and isinstance(parts[2], list) and len(parts[2]) == 1:
        parts = [*parts[:2], parts[2][0]]
    if not isinstance(parts, list) or [type(part) for part in parts] not in ([int, int, str], [int, int, int]):
        raise record.line.error(f"expected a span with a start, an end and one label, found {shown}")
    start, end, name = parts
    if not 0 <= start < end <= len(text) or text[start:end].isspace() or not str(name).strip():
        raise record.line.error(f"the span {shown} is empty or lies outside its text of {len(text)} characters")
    if names and isinstance(item.get("text"), str) and _squeezed(item["text"]) != _squeezed(text[start:end]):
        raise record.line.error(f"the span {shown} covers {text[start:end][:40]!r}; offsets must count characters")
    return _Marked(start, end, str(name).strip())


class Offsets:
    """Tokens are cut at white space, punctuation and the borders of gold spans, and labelled in BIO."""

    def __init__(self, records: Iterable[Record], sample: Sequence[Record], request: Request) -> None:
        self._records, self._request = records, request
        objects = [record.fields or {} for record in sample]
        found = text_of(objects[0], request.options.token_column) if objects else None
        found = found or (text_of(objects[0], request.remembered.token_column) if objects else None)
        self._text_key = found[0] if found else request.options.token_column or "text"
        present = [key for key in _SPAN_KEYS if any(isinstance(fields.get(key), list) for fields in objects)]
        filled = [key for key in present if any(fields.get(key) for fields in objects)] or present[:1]
        remembered = request.remembered.column
        asked = request.options.column or (remembered if remembered in filled or not filled else None)
        if request.labelled and not asked and len(filled) > 1:
            choices = " or ".join(f"--column {key}" for key in filled)
            raise sample[0].line.error(f"{' and '.join(map(repr, filled))} could each hold the spans; choose {choices}")
        self._key = asked or next(iter(filled), "label")
        if request.labelled and objects and not any(isinstance(fields.get(self._key), list) for fields in objects):
            cause = f"found neither a list of tokens nor a list of spans; the object has {list(objects[0])}"
            raise sample[0].line.error(f"{cause}: name the spans with --column, if this layout has them")
        items = (item for fields in objects for item in self._items(fields))
        example, is_pair = next(items, None), any(record.is_pair for record in sample)
        usual = ["start", "end", "label"] if self._key in ("spans", "entities") and not is_pair else None
        self._shape = _names(example) if example is not None else request.trained_on.get("span_keys", usual)
        description = f"JSON with character offsets, text in {self._text_key!r}, spans in {self._key!r}"
        self.layout = Layout(description, self._text_key, self._key, {"span_keys": self._shape, "cut": "punctuation"})

    def _items(self, fields: dict[str, Any]) -> list[Any]:
        return items if isinstance(items := fields.get(self._key), list) else []

    def _gold(self, record: Record, text: str) -> list[_Marked] | None:
        """The annotated spans of a text, or ``None`` if its annotator passed over it or rejected it."""
        fields = record.fields or {}
        if not isinstance(fields.get(self._key) or [], list):
            raise record.line.error(f"{self._key!r} must be a list of spans")
        items = self._items(fields)
        if fields.get("answer", "accept") != "accept":
            return None
        if _is_task(fields) and all(isinstance(item, dict) and isinstance(item.get("result"), list) for item in items):
            done = [item["result"] for item in items if not item.get("was_cancelled")]
            if len(done) > 1:
                raise record.line.error(f"this task has {len(done)} annotations; export one for each task")
            if not done:
                return None
            items = [
                one.get("value") for one in done[0] if isinstance(one, dict) and one.get("type", "labels") == "labels"
            ]
        spans = sorted({_marked(item, text, record) for item in items})
        for first, second in pairwise(spans):
            if second.start < first.end:
                raise record.line.error(f"the spans {list(first)} and {list(second)} overlap; a token has one label")
        return spans

    def read(self) -> Iterator[Block]:
        how = "characters" if self._request.trained_on.get("cut") == "characters" else "punctuation"
        passed_over = 0
        for record in self._records:
            block, bounds = Block([record.line]), []
            if record.fields is not None:
                if (found := text_of(record.fields, self._text_key)) is None:
                    raise record.line.error(f"no text under {self._text_key!r}; the object has {list(record.fields)}")
                text = found[1]
                spans = self._gold(record, text) if self._request.labelled else []
                passed_over += spans is None
                if spans is not None:
                    for start, end in cut(text, how, {border for span in spans for border in span[:2]}):
                        block.add(record.line, text[start:end], "O")
                        bounds.append((start, end))
                for span in spans or ():
                    first, stop = (bisect_left(bounds, (border,)) for border in span[:2])
                    block.tags[first:stop] = [f"B-{span.type}"] + [f"I-{span.type}"] * (stop - first - 1)
            block.parsed = record, bounds
            yield block
        if passed_over:
            _log.warning("warning: %s: left out %d rejected or unannotated text(s)", self._request.path, passed_over)

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        record, bounds = block.parsed
        if record.fields is None:
            return record.written({})
        spans = prediction.spans
        if spans is None:
            sure: Sequence[float | None] = prediction.confidences or [None] * len(bounds)
            spans = [Span(i, i + 1, tag, sure[i]) for i, tag in enumerate(prediction.tags) if tag != "O"]
        marked = [_Marked(bounds[span.start][0], bounds[span.stop - 1][1], span.type) for span in spans]
        listed = {"predicted_spans": [described(span, *at[:2]) for span, at in zip(spans, marked, strict=True)]}
        if _is_task(record.fields):
            return record.written({"predictions": [{"result": self._results(record.fields, marked)}]} | listed)
        return record.written({self._key: [_shaped(span, self._shape) for span in marked]} | listed)

    def _results(self, task: dict[str, Any], marked: Sequence[_Marked]) -> list[dict[str, Any]]:
        """The spans in Label Studio's form, under the names that the task's annotation has for its controls."""
        done = [one for item in self._items(task) if isinstance(item, dict) for one in item.get("result", ())]
        example = next((one for one in done if isinstance(one, dict) and one.get("type") == "labels"), {})
        names = {"from_name": example.get("from_name", "label"), "to_name": example.get("to_name", "text")}
        return [names | {"type": "labels", "value": _shaped(span, ["start", "end", "labels"])} for span in marked]


def _shaped(span: _Marked, keys: Sequence[str] | None) -> Any:
    if keys is None:
        return list(span)
    return dict(zip(keys, (span.start, span.end, [span.type] if keys[2] == "labels" else span.type), strict=True))
