"""JSON objects with a list of tokens and a list of labels."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from ..prediction import Prediction, Span
from .base import Block, Layout, Request
from .columns import LABEL_HEADING, Column, find, label_column, token_column
from .records import Record


def _is_flat_list(value: Any) -> bool:
    return isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)


def has_token_list(fields: dict[str, Any]) -> bool:
    return any(_is_flat_list(fields.get(key)) for key in ("tokens", "words", "text"))


def _strings(record: Record, key: str) -> list[str]:
    line, fields = record.line, record.fields or {}
    if key not in fields:
        raise line.error(f"no key {key!r}; the object has {list(fields)}")
    if not isinstance(fields[key], list):
        raise line.error(f"{key!r} must be a list, found {json.dumps(fields[key])[:40]}")
    for position, item in enumerate(fields[key], 1):
        if type(item) not in (str, int):
            raise line.error(f"item {position} of {key!r} must be a string, found {json.dumps(item)[:40]}")
    return [str(item) for item in fields[key]]


def described(span: Span, start: int, stop: int) -> dict[str, Any]:
    """A span as an item of ``predicted_spans`` in the output."""
    sure = {} if span.confidence is None else {"confidence": round(span.confidence, 4)}
    return {"start": start, "stop": stop, "type": span.type} | sure


class JsonLines:
    """Reads and writes JSON objects with a list of tokens and a list of labels.

    An integer label is read as its decimal name. An object's other keys are written back unchanged.
    """

    def __init__(self, records: Iterable[Record], sample: Sequence[Record], request: Request) -> None:
        self._records, self._request = records, request
        self._tokens = str(request.options.token_column or "tokens")
        self._key = request.options.column or request.remembered.column or "tags"
        if sample:
            self._choose(sample, request)
        items = [item for record in sample for item in _list(record, self._key)]
        has_integers = bool(items) and all(type(item) is int for item in items)
        self._as_integers = has_integers and not request.has_format_1_model
        description = f"JSON, tokens in {self._tokens!r}, labels in {self._key!r}"
        self.layout = Layout(description, self._tokens, self._key)

    def _choose(self, sample: Sequence[Record], request: Request) -> None:
        line, first = sample[0].line, sample[0].fields or {}
        keys = sorted((key for key, value in first.items() if _is_flat_list(value)), key="tokens".__ne__)
        columns = [
            Column(i, key, [[str(item) for item in row] for record in sample if (row := _list(record, key))])
            for i, key in enumerate(keys)
        ]
        if not columns or (self._tokens in first and self._tokens not in keys):
            _strings(sample[0], self._tokens)
        tokens = token_column(columns, request, line)
        self._tokens = str(tokens.name)
        if request.options.column is not None or self._key in first:
            return
        alike = [column for column in columns if len(column.values) == len(tokens.values) or column is tokens]
        headed = [column for column in columns if column.is_headed(LABEL_HEADING)]
        if not request.labelled:
            self._key = str(headed[0].name) if len(headed) == 1 and not request.has_format_1_model else self._key
        elif len(alike) > 1:
            self._key = str(label_column(alike, tokens, request, line).name)
        elif column := find(columns, self._key) or next(iter(headed), None):
            self._key = str(column.name)

    def read(self) -> Iterator[Block]:
        for record in self._records:
            block = Block([record.line], parsed=record)
            if record.fields is not None:
                tokens = _strings(record, self._tokens)
                tags = _strings(record, self._key) if self._request.labelled else [None] * len(tokens)
                if len(tags) != len(tokens):
                    raise record.line.error(
                        f"{self._tokens!r} has {len(tokens)} items but {self._key!r} has {len(tags)}"
                    )
                for token, tag in zip(tokens, tags, strict=True):
                    block.add(record.line, token, tag)
            yield block

    def _as_given(self, tags: list[str]) -> list[Any]:
        """A file of numbered labels gets numbers back, if the model's labels have them."""
        names = self._request.options.label_names() or self._request.trained_on.get("labels") or ()
        if self._as_integers and all(label in names or label.isdecimal() for label in self._request.known):
            return [names.index(tag) if tag in names else int(tag) for tag in tags]
        return tags

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        changes: dict[str, Any] = {self._key: self._as_given(prediction.tags)}
        if prediction.confidences is not None:
            changes["confidences"] = [round(confidence, 4) for confidence in prediction.confidences]
        if prediction.spans is not None:
            changes["predicted_spans"] = [described(span, span.start, span.stop) for span in prediction.spans]
        return block.parsed.written(changes if block.tokens else {})


def _list(record: Record, key: str) -> list[Any]:
    value = (record.fields or {}).get(key)
    return value if isinstance(value, list) else []
