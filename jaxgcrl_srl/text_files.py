"""Text as editors and spreadsheets save it."""

import codecs
import re

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decoded(content: bytes) -> str:
    """In any usual encoding and with any line ends, and without the invisible marks that editors leave."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        width = "32" if b"\0\0\0" in content else "16"
        encoding = f"utf-{width}-be" if content[::2].count(0) > content[1::2].count(0) else f"utf-{width}-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Cells, names and numbers are ASCII in any legacy code page, so a wrong guess can spoil only free text.
        text = content.decode("cp1252", errors="replace")
    return re.sub(r"\r*\n|\r", "\n", re.sub("[\ufeff\u200b\x1a]", "", text)).replace("\xa0", " ")
