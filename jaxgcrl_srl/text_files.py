"""Text as editors and spreadsheets save it."""

import re

import chardet

# Cells, names and numbers are ASCII in any legacy code page, so one stands for them all.
_ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", *(f"utf-{bits}{end}" for bits in (16, 32) for end in ("", "-le", "-be"))]


def decoded(content: bytes) -> str:
    """In any usual encoding and with any line ends, and without the invisible marks that editors leave."""
    encoding = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"]
    # Wide text with no byte-order mark can pass for binary. Without its zero bytes it reads as narrow text.
    text = content.decode(encoding or "cp1252", errors="replace")
    return re.sub(r"\r*\n|\r", "\n", re.sub("[\ufeff\u200b\x1a\0]", "", text)).replace("\xa0", " ")
