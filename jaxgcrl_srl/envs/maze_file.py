"""Reads a maze as people save it: drawn in an editor or a spreadsheet, or pasted as JaxGCRL's nested lists.

The file is only ever split into symbols; nothing in it is evaluated.
"""

import codecs
import os
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from ..errors import UserError
from .layouts import BALL, FREE, GOAL, START, WALL, Layout

MAX_SIDE = 100
"""The most rows or columns. JaxGCRL's largest maze has 9 by 12."""
_MAX_BYTES = 1_000_000

_SYMBOLS = {"#": WALL, "1": WALL, ".": FREE, "0": FREE, "R": START, "G": GOAL, "B": BALL}
_WORDS = {"RESET": "R", "GOAL": "G", "BALL": "B"}
_QUOTES = "\"'‘’“”"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_maze(path: str | os.PathLike[str]) -> Layout:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"cannot read the maze file {path}: {error.strerror}.") from error
    try:
        return parse_maze(_decode(content))
    except UserError as error:
        raise UserError(f"{path}: {error}") from None


def parse_maze(text: str) -> Layout:
    # NFKC undoes a word processor's ellipsis and non-breaking spaces.
    lines = re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b\x1a]", "", unicodedata.normalize("NFKC", text)))
    rows = _without_margins(_without_title(_list_rows(lines) or _drawn_rows(lines)))
    _check_grid(rows)
    layout = Layout(tuple("".join(_SYMBOLS[cell.upper() or FREE] for cell in row.cells) for row in rows))
    _check_places(layout)
    return layout


def _decode(content: bytes) -> str:
    if len(content) > _MAX_BYTES:
        raise UserError(f"the file is over {_MAX_BYTES:,} bytes; the limit for a maze is {MAX_SIDE} by {MAX_SIDE}.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise UserError("this is a workbook or a formatted document. Save it as CSV or plain text.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content:
        width = "32" if b"\0\0\0" in content else "16"
        encoding = f"utf-{width}-be" if content[::2].count(0) > content[1::2].count(0) else f"utf-{width}-le"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Every cell is ASCII in any legacy code page, so a wrong guess can spoil only a title.
        return content.decode("cp1252", errors="replace").replace("…", "...")


def _list_rows(lines: list[str]) -> list[_Row]:
    """The innermost brackets of a nested list; none if the text is not one."""
    code = "\n".join(re.sub(f"(?<![{_QUOTES}])#.*", "", line) for line in lines)
    if "[" not in code:
        code = code.translate(str.maketrans("()", "[]"))
    # Two brackets, or a line that starts with a row of its own: people paste the rows alone too.
    opening = re.search(r"\[\s*\[|^\s*\[\s*1\s*,", code, re.MULTILINE)
    if opening is None:
        return []
    rows: list[_Row] = []
    for match in re.compile(r"\[([^\[\]]*)\]").finditer(code, opening.start()):
        cells = [_cell(word) for word in re.split(r"[,\s]+", match[1]) if word]
        line = code.count("\n", 0, match.start()) + 1
        if rows and "[" in code[: match.start()].rpartition("]")[2]:
            raise UserError(f"a second maze starts at line {line}. Keep one in the file.")
        rows.append(_Row(line, cells))
    return rows


def _drawn_rows(lines: list[str]) -> list[_Row]:
    rows = [_Row(number, _split(line)) for number, line in enumerate(lines, 1)]
    return [row for row in rows if any(row.cells)]


def _split(line: str) -> list[str]:
    """A spreadsheet's row gives a cell for each field, empty ones too. A drawn row gives one for each character."""
    separator = next((mark for mark in ";\t,|" if mark in line.strip()), None)
    fields = [_cell(field) for field in (line.split(separator) if separator else line.split())]
    filled = [field for field in fields if field]
    return list(filled[0]) if len(filled) == 1 and len(filled[0]) > 1 else fields


def _cell(field: str) -> str:
    word = field.strip().strip(_QUOTES).strip()
    # A spreadsheet's number format can turn 1 into 1.00 or 1E+00.
    number = re.fullmatch(r"([01])([.,]0+)?(E\+0+)?", word.upper())
    return number[1] if number else _WORDS.get(word.upper(), word)


def _is_symbol(cell: str) -> bool:
    return cell.upper() in _SYMBOLS


def _without_title(rows: list[_Row]) -> list[_Row]:
    """Drops the text above and below the maze. A row with a typing mistake in it is no title, and stays."""

    def is_clean(row: _Row) -> bool:
        return all(_is_symbol(cell) for cell in row.cells if cell) and sum(map(bool, row.cells)) > 1

    clean = [row for row in rows if is_clean(row)]
    # A title such as "#1" is clean too, so the width is the commonest one.
    widths = [len(row.cells) for row in clean]
    width = max(widths, key=widths.count, default=0)

    def is_maze(row: _Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        symbols = sum(map(_is_symbol, filled))
        marks = sum(character in "#.01" for character in "".join(filled))
        mostly_maze = symbols > len(filled) / 2 and marks > 0 and abs(len(row.cells) - width) <= 2
        is_heading = len(row.cells) < width and re.fullmatch(r"#\d+|[A-Za-z]+", "".join(filled))
        return not is_heading and (is_clean(row) or mostly_maze or marks > 0.7 * len("".join(filled)) > 2)

    found = [index for index, row in enumerate(rows) if is_maze(row)]
    if not found:
        raise UserError("found no maze. Draw it with # for walls, . for free cells, R for the start and G for goals.")
    return rows[found[0] : found[-1] + 1]


def _without_margins(rows: list[_Row]) -> list[_Row]:
    """Drops the empty columns that a spreadsheet saves to the left and right of the maze."""
    filled = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    return [_Row(row.line, row.cells[min(filled) : max(filled) + 1]) for row in rows]


def _check_grid(rows: list[_Row]) -> None:
    widths = [len(row.cells) for row in rows]
    if max(len(rows), *widths) > MAX_SIDE:
        raise UserError(f"the maze is {len(rows)} by {max(widths)} cells; the limit is {MAX_SIDE} by {MAX_SIDE}.")
    width = max(widths, key=widths.count)
    for number, row in enumerate(rows, 1):
        place = f"row {number} (line {row.line})"
        for column, cell in enumerate(row.cells, 1):
            if cell and not _is_symbol(cell):
                raise UserError(
                    f"{place}, column {column} holds {cell[:20]!r}. "
                    "A cell is # or 1 (wall), . or 0 (free), R (start), G (goal) or B (ball); a space is not one."
                )
        if len(row.cells) != width:
            raise UserError(f"{place} has {len(row.cells)} cells, but the other rows have {width}.")


def _check_places(layout: Layout) -> None:
    for symbol, name in ((START, "start"), (GOAL, "goal")):
        if not layout.find(symbol):
            raise UserError(f"the maze has no {name}. Mark at least one cell with {symbol}.")
    first = layout.find(START)[0]
    reachable = layout.walk(first)
    for symbol, name in ((GOAL, "goal"), (START, "start"), (BALL, "ball")):
        for row, column in layout.find(symbol):
            if (row, column) not in reachable:
                raise UserError(
                    f"the {name} at row {row + 1}, column {column + 1} is walled off: "
                    f"it cannot be reached from the start at row {first[0] + 1}, column {first[1] + 1}."
                )
