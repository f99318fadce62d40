"""JSON Lines: one object a line, with lists ``tokens`` and ``tags``."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from ..prediction import Prediction
from .base import Block
from .lines import Line


def _parse(line: Line) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise line.error(f"the key {key!r} appears {count} times")
        return dict(pairs)

    try:
        record = json.loads(line.text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        raise line.error(f"expected one JSON object a line: {error.msg} (column {error.colno})") from None
    if not isinstance(record, dict):
        raise line.error(f"expected one JSON object a line, found a {type(record).__name__}")
    return record


def _strings(line: Line, record: dict[str, Any], key: str) -> list[str]:
    if key not in record:
        raise line.error(f"no key {key!r}; the object has {list(record)}")
    if not isinstance(record[key], list):
        raise line.error(f"{key!r} must be a list, found {json.dumps(record[key])[:40]}")
    for position, item in enumerate(record[key], 1):
        if type(item) not in (str, int) or item == "":
            raise line.error(f"item {position} of {key!r} must be a non-empty string, found {json.dumps(item)[:40]}")
    return [str(item) for item in record[key]]


class JsonLines:
    """Integer labels read as their decimal names. Other keys pass through."""

    def __init__(self, column: str | None) -> None:
        self._key = column or "tags"

    def read(self, lines: Iterable[Line], labelled: bool) -> Iterator[Block]:
        for line in lines:
            block = Block([line])
            if not line.is_blank:
                record = _parse(line)
                tokens = _strings(line, record, "tokens")
                tags = _strings(line, record, self._key) if labelled else [None] * len(tokens)
                if len(tags) != len(tokens):
                    raise line.error(f"'tokens' has {len(tokens)} items but {self._key!r} has {len(tags)}")
                for token, tag in zip(tokens, tags, strict=True):
                    block.add(line, token, tag)
                if "" in block.tags:
                    raise line.error(f"item {block.tags.index('') + 1} of {self._key!r} is blank")
            yield block

    def write(self, block: Block, prediction: Prediction) -> list[str]:
        record = _parse(block.lines[0])
        record[self._key] = prediction.tags
        if prediction.confidences is not None:
            record["confidences"] = [round(confidence, 4) for confidence in prediction.confidences]
        if prediction.spans is not None:
            record["predicted_spans"] = [
                {"start": span.start, "stop": span.stop, "type": span.type}
                | ({} if span.confidence is None else {"confidence": round(span.confidence, 4)})
                for span in prediction.spans
            ]
        return [json.dumps(record, ensure_ascii=False)]
