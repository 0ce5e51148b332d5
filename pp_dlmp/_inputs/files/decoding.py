"""From a text file's bytes to its text."""

import codecs
import re

from ..._errors import Advice, InputError

# UTF-32 comes first because its little-endian mark begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = [chr(code) for code in (*range(0x09), *range(0x0E, 0x20))]
_OTHER_SCRIPT = re.compile(r"[^\x00-\x7f\xa0]{4}")
_NAME_IT = Advice("Save it as UTF-8, or name its encoding, such as {encoding='cp1251'} or 'gbk'.")


def decode(data: bytes, source: str, encoding: str | None) -> str:
    """Decode by the byte-order mark, else by `encoding`, else as the bytes suggest."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    chosen = marked or encoding or _guess(data)
    try:
        text = data.decode(chosen, errors="replace").replace("\ufeff", "").rstrip("\x1a")
    except LookupError:
        raise InputError(f"{source}: there is no encoding {encoding!r}. " + _NAME_IT) from None
    if any(control in text for control in _CONTROLS):
        raise InputError(f"{source}: this is not a text file. Save it as CSV or .xlsx.")
    while "\r\n" in text:
        text = text.replace("\r\n", "\n")
    text = text.replace("\r", "\n")
    garbled = re.search("\ufffd", text) if "\ufffd" in text else None
    if chosen == "cp1252" and not encoding:
        # Western words have an accent here and there; a run of them is another alphabet.
        garbled = garbled or _OTHER_SCRIPT.search(text)
    if garbled:
        row = text.count("\n", 0, garbled.start()) + 1
        raise InputError(f"{source}, row {row}: the text is not {chosen}. " + _NAME_IT)
    return text


def _guess(data: bytes) -> str:
    head = data[:100_000]
    for encoding, high_bytes in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    if data.isascii():
        return "utf-8"
    # A code page's accents almost never form UTF-8 sequences by chance.
    return "cp1252" if data.decode("utf-8", errors="ignore").isascii() else "utf-8"
