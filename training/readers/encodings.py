"""Finding a file's encoding. A byte-order mark is obeyed, but a detector's guess is only offered as advice."""

import codecs
import re
from collections.abc import Iterable

from ..errors import InputError

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_PACKED = (b"\x1f\x8b", b"PK\x03\x04", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh91AY", b"\xd0\xcf\x11\xe0")
_BINARY = (b"%PDF-", b"\x89PNG", b"\xff\xd8\xff", b"PAR1\x15", b"ARROW1\0", b"\x7fELF", b"\x80\x04\x95", b"\x93NUMPY")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]")

# Commonest first, which settles the detector's ties.
_LATIN = ("cp1252", "latin_1", "cp1250", "iso8859_2", "cp1254", "cp1257")
_OLD_LATIN = ("mac_roman", "cp850")  # they make letters of any byte, so the detector likes them too well
_OTHERS = ("gb18030", "cp932", "euc_jp", "cp949", "big5", "cp1251", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874")
_SAMPLE_BYTES = 2**16


def encoding_of(head: bytes, declared: str | None) -> str:
    """The encoding of a file that starts with ``head``. A byte-order mark beats the ``declared`` one."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise InputError(f"unknown encoding {declared!r}; try utf-8, utf-16-le or cp1252") from None
        return declared
    # Without a mark, UTF-16 shows in the zero byte of every space, tab and line end.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    name = "utf-16-le" if odd > even else "utf-16-be"
    text = head.decode(name, "ignore")
    return name if abs(even - odd) > max(1, len(head) // 16) and re.search(r"[ \t\r\n]", text) else "utf-8"


def why_not_text(head: bytes, encoding: str) -> str | None:
    if head.startswith(_PACKED):
        return "this is a compressed file or a spreadsheet; unpack it or save it as text"
    if head.startswith(_BINARY) or (encoding == "utf-8" and len(_CONTROL.findall(head)) > 2 + len(head) // 20):
        return "this is a binary file, not text; export its data as CoNLL columns, CSV or JSON Lines"
    return None


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return None


def _fitting(sample: bytes) -> list[str]:
    """Encodings that can decode the sample, likeliest first."""
    from charset_normalizer import from_bytes

    # A Latin alphabet has its accents one by one among ASCII letters; other scripts fill whole words.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    is_latin = sum(len(run) == 1 for run in runs) > 0.7 * len(runs)
    is_latin &= 2 * len(re.findall(rb"[\x81-\x90]", sample)) < len(runs)  # Shift JIS leads with these
    names = [name for name in (_LATIN if is_latin else _OTHERS + _LATIN) if _decoded(sample, name) is not None]
    old = [name for name in _OLD_LATIN if is_latin]
    matches = from_bytes(sample, cp_isolation=names, threshold=0.5, preemptive_behaviour=False)
    ranks = {
        name: (round(match.chaos, 1), 0 if is_latin else -round(match.coherence, 1))
        for match in matches
        for name in match.could_be_from_charset
    }
    ranked = sorted((name for name in names if name in ranks), key=ranks.__getitem__) or names
    # The Chinese and Japanese tables have their kana at the same bytes, so the detector sees no fault in either.
    has_kana = "euc_jp" in ranked and 10 * len(re.findall("[\u3041-\u3096]", sample.decode("euc_jp"))) > len(runs)
    return sorted(ranked, key=lambda name: name != "euc_jp") if has_kana and ranked[0] == "gb18030" else ranked + old


def advice(lines: Iterable[bytes]) -> str:
    """What to do about a file whose ``lines`` could not all be decoded."""
    sample, size = [], 0
    for line in lines:
        if not line.isascii():
            sample.append(line)
            size += len(line)
            if size > _SAMPLE_BYTES:
                break
    foreign = [line for line in sample if _decoded(line, "utf-8") is None]
    if 2 * len(foreign) < len(sample):
        return "most of the file is UTF-8, so mend this line and give no other encoding"
    readings: dict[str, str] = {}
    for name in _fitting(b"".join(foreign)) if foreign else ():
        words = re.findall(r"[^\s,;]*[^\x00-\x7f][^\s,;]*", b"".join(foreign[:40]).decode(name)[:2000])
        readings.setdefault(" ".join(list(dict.fromkeys(words))[:3])[:30], name)
    offers = [f"--encoding {name} reads {words!r}" for words, name in list(readings.items())[:4]]
    return "name the encoding that reads it rightly: " + ", ".join(offers) if offers else "name its --encoding"
