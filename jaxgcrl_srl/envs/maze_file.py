"""Reads a maze as people save it: drawn in an editor or a spreadsheet, or as JaxGCRL, D4RL, Gymnasium-Robotics, OGBench
or NumPy write one, alone or inside JSON, YAML or Markdown.

The file is only ever split into symbols; nothing in it is evaluated.
"""

import io
import logging
import os
import re
import statistics
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import UserError
from ..text_files import decoded
from .layouts import BALL, FREE, GOAL, START, START_AND_GOAL, WALL, Layout

log = logging.getLogger(__name__)

MAX_SIDE = 100
"""The most rows or columns. JaxGCRL's largest maze has 9 by 12."""
_MAX_BYTES = 1_000_000

_SPELLINGS = {WALL: "#1", FREE: ".0O", START: "RS", GOAL: "G", START_AND_GOAL: "C", BALL: "B"}
_SYMBOLS = {letter: symbol for symbol, letters in _SPELLINGS.items() for letter in letters}
_WORDS = {"RESET": "R", "GOAL": "G", "BALL": "B", "COMBINED": "C", "START": "R", "WALL": "#", "EMPTY": "."}
_QUOTES = "\"'‘’“”"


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
        drawn = parse_maze(_decode(content))
    except UserError as error:
        raise UserError(f"{path}: {error}") from None
    layout = drawn.bordered()
    if layout != drawn:
        log.warning(f"{path} has no border, so walls are added round it. Each cell moves by one row and one column.")
    return layout


def parse_maze(text: str) -> Layout:
    # NFKC undoes a word processor's ellipsis.
    lines = unicodedata.normalize("NFKC", text).split("\n")
    # No maze has such a stretch, and the patterns below would take time that grows with its square.
    if any(len(stretch) > 10 * MAX_SIDE for line in lines for stretch in re.findall(r"[\s|:-]+", line)):
        raise UserError(f"a line is far too long for a maze; the limit is {MAX_SIDE} by {MAX_SIDE} cells.")
    found = _string_rows(lines) or _list_rows(lines) or _yaml_rows(lines) or _drawn_rows(lines)
    rows = _without_margins(_without_title(found), found)
    _check_grid(rows)
    layout = Layout(tuple("".join(_SYMBOLS[cell.upper() or FREE] for cell in row.cells) for row in rows))
    if not layout.find(START):
        layout = _with_implied_places(layout, text, is_d4rl=any("O" in row.cells for row in rows))
    _check_places(layout)
    return layout


def _with_implied_places(layout: Layout, text: str, is_d4rl: bool) -> Layout:
    """With no marks, every free cell is a start and a goal. In D4RL's letters, every open cell is a start."""
    if layout.find(GOAL):
        return layout.marked(layout.find(FREE), START) if is_d4rl else layout
    if re.search(rf"(?i)\b(start|goal|reset)\w*[{_QUOTES}]?\s*[:=]\s*[\[(]\s*\d", text):
        raise UserError("the grid has no marks, and starts or goals are listed beside it. Mark them in it, as R and G.")
    if WALL not in layout.rows[0] + layout.rows[-1] + "".join(row[0] + row[-1] for row in layout.rows):
        raise UserError("the grid has no marks and no wall on its edge, so 1 could mean wall or free. Mark R and G.")
    return layout.marked(layout.find(FREE), START_AND_GOAL)


def _decode(content: bytes) -> str:
    if len(content) > _MAX_BYTES:
        raise UserError(f"the file is over {_MAX_BYTES:,} bytes; the limit for a maze is {MAX_SIDE} by {MAX_SIDE}.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"{\\rtf")):
        raise UserError("this is a workbook or a formatted document. Save it as CSV or plain text.")
    if content.startswith(b"\x93NUMPY"):
        return _npy_as_text(content)
    return decoded(content)


def _npy_as_text(content: bytes) -> str:
    try:
        grid = np.load(io.BytesIO(content), allow_pickle=False)
        return "\n".join(",".join(row) for row in (grid * 1 if grid.dtype == bool else grid).astype(str))
    except (ValueError, TypeError, MemoryError) as error:
        raise UserError(f"this NumPy file does not hold a grid of numbers or letters: {error}.") from error


def _string_rows(lines: list[str]) -> list[_Row]:
    """Rows as quoted strings, or D4RL's one string with a backslash between rows; none if the text has neither."""
    cells = "".join(_SYMBOLS) + "".join(_SYMBOLS).lower()
    body, strings = rf"(?:[{cells} /]|\\n?)", []
    for number, line in enumerate(lines, 1):
        bare = re.search(r"\S\s*[\\/]", line) and re.fullmatch(rf"\s*({body}+)", line)
        quoted = re.findall(rf"[{_QUOTES}]({body}{{3,}})[{_QUOTES}](?!\s*:)", line)
        strings += [
            (number, text) for text in ([bare[1]] if bare else quoted) if re.search(r"#|^[01RSGC]+(\\|/|$)", text)
        ]
    if any(re.search(r"[\\/]", text) for _, text in strings):
        whole = "".join(text for _, text in strings)
        strings = [(strings[0][0], row) for row in re.split(r"(?:\\n?|/)+", whole) if row]
    top = strings[0][1] if strings else ""
    return [_Row(number, _by_column(text, top) or _split(text)) for number, text in strings] if len(strings) > 1 else []


def _yaml_rows(lines: list[str]) -> list[_Row]:
    """A list of lists as YAML writes it, with a line for each cell."""
    rows: list[_Row] = []
    for number, line in enumerate(lines, 1):
        item = re.fullmatch(r"\s*(- +)?- +(\S+)\s*", line)
        if item and item[1]:
            rows.append(_Row(number, []))
        if item and rows:
            rows[-1].cells.append(_cell(item[2]))
    return rows


def _list_rows(lines: list[str]) -> list[_Row]:
    """The innermost brackets of a nested list; none if the text is not one."""
    code = "\n".join(re.sub(f"(?<![{_QUOTES}])#.*", "", line) for line in lines)
    if "[" not in code:
        code = code.translate(str.maketrans("()", "[]"))
    # Two brackets, or a line that starts with a row of its own: people paste the rows alone too.
    opening = re.search(r"\[\s*\[|^[ \t]*(- +)?\[\s*[^\s\[\],]{1,3}\s*,", code, re.MULTILINE)
    if opening is None:
        return []
    rows: list[_Row] = []
    line, done = 1, 0
    for match in re.compile(r"\[([^\[\]]*)\]").finditer(code, opening.start()):
        cells = [_cell(word) for word in re.split(r"[,\s]+", match[1]) if word]
        line, between = line + code.count("\n", done, match.start()), code[done : match.start()].rpartition("]")[2]
        done = match.start()
        if rows and "[" in between:
            raise UserError(f"a second maze starts at line {line}. Keep one in the file.")
        if rows and re.search("[:=]", between):
            break
        rows.append(_Row(line, cells))
    return rows


def _drawn_rows(lines: list[str]) -> list[_Row]:
    """A spreadsheet's blank row stays, since its cells may be free ones."""
    lines = [_without_markup(line) for line in lines]
    filled = [line.strip() for line in lines if line.strip()]
    if len(filled) == 1 and re.fullmatch(r"\S{3,}( +\S{3,}){2,}", filled[0]):
        return [_Row(1, list(row)) for row in filled[0].split()]
    top = next((line for line in filled if re.fullmatch(r"#{3,}|#( #){2,}", line)), "")
    rows = [_Row(number, _by_column(line.strip(), top) or _split(line)) for number, line in enumerate(lines, 1)]
    return [row for row in rows if any(row.cells) or len(row.cells) > 1]


def _without_markup(line: str) -> str:
    """Markdown's rule under a table's header, its outer bars, and the dash of a list item."""
    if re.fullmatch(r"[\s|:-]*--[\s|:-]*", line):
        return ""
    row = re.fullmatch(r"\s*\|(.*)\|\s*", line)
    if row:
        return row[1].replace("|", ",") if row[1].strip("| ") else ""
    return re.sub(r"^\s*(- +|> )", "", line)


def _by_column(line: str, top: str) -> list[str]:
    """A row as wide as the wall on top, in which a space is a free cell; none if the line is not one."""
    if len(line) != len(top) or not re.fullmatch(r"#[^,;\t]*#", line):
        return []
    is_spaced = " " in top
    if is_spaced and line[1::2].strip():
        return []
    return list((line[::2] if is_spaced else line).replace(" ", FREE))


def _split(line: str) -> list[str]:
    """A spreadsheet's row gives a cell for each field, empty ones too. A drawn row gives one for each character."""
    separator = next((mark for mark in ";\t,|" if mark in line.strip()), None)
    fields = [_cell(field) for field in (line.split(separator) if separator else line.split())]
    filled = [field for field in fields if field]
    return list(filled[0]) if len(filled) == 1 and len(filled[0]) > 1 else fields


def _cell(field: str) -> str:
    word = field.strip().strip(_QUOTES + "`*").strip().removeprefix("\\")
    # A spreadsheet's number format can turn 1 into 1.00 or 1E+00.
    number = re.fullmatch(r"([01])([.,]0*)?(E\+0+)?", word.upper())
    return number[1] if number else _WORDS.get(word.upper(), word)


def _is_symbol(cell: str) -> bool:
    return cell.upper() in _SYMBOLS


def _without_title(rows: list[_Row]) -> list[_Row]:
    """Drops the text above and below the maze. A row with a typing mistake in it is no title, and stays."""

    def is_clean(row: _Row) -> bool:
        return all(_is_symbol(cell) for cell in row.cells if cell) and any(row.cells) and len(row.cells) > 1

    clean = [row for row in rows if is_clean(row)]
    # A title such as "#1" is clean too, so the width is the commonest one.
    widths = [len(row.cells) for row in clean]
    width = statistics.mode(widths or [0])

    def is_maze(row: _Row) -> bool:
        filled = [cell for cell in row.cells if cell]
        symbols = sum(map(_is_symbol, filled))
        marks = sum(character in "#.01O" for character in "".join(filled))
        mostly_maze = symbols > len(filled) / 2 and marks > 0 and abs(len(row.cells) - width) <= 2
        is_heading = len(row.cells) < width and re.fullmatch(r"#\d+|[A-Za-z]+", "".join(filled))
        return not is_heading and (is_clean(row) or mostly_maze or marks > 0.7 * len("".join(filled)) > 2)

    found = [index for index, row in enumerate(rows) if is_maze(row)]
    if not found:
        raise UserError("found no maze. Draw it with # for walls, . for free cells, R for the start and G for goals.")
    return rows[found[0] : found[-1] + 1]


def _without_margins(rows: list[_Row], sheet: list[_Row]) -> list[_Row]:
    """Drops the blank cells that a spreadsheet saves round a maze with a border. Round an open one they are free."""
    filled = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    columns = slice(min(filled), max(filled) + 1)
    inner = [_Row(row.line, row.cells[columns]) for row in rows]
    edge = [*inner[0].cells, *inner[-1].cells, *(cell for row in inner for cell in row.cells[:1] + row.cells[-1:])]
    has_blanks = any("" in row.cells for row in inner)
    if not has_blanks or all(_SYMBOLS.get(cell) == WALL for cell in edge):
        return inner
    first, last = sheet.index(rows[0]), sheet.index(rows[-1])
    while first > 0 and not any(sheet[first - 1].cells):
        first -= 1
    while last + 1 < len(sheet) and not any(sheet[last + 1].cells):
        last += 1
    return sheet[first : last + 1]


def _check_grid(rows: list[_Row]) -> None:
    widths = [len(row.cells) for row in rows]
    if max(len(rows), *widths) > MAX_SIDE:
        raise UserError(f"the maze is {len(rows)} by {max(widths)} cells; the limit is {MAX_SIDE} by {MAX_SIDE}.")
    width = statistics.mode(widths)
    for number, row in enumerate(rows, 1):
        place = f"row {number} (line {row.line})"
        for column, cell in enumerate(row.cells, 1):
            if cell and not _is_symbol(cell):
                raise UserError(
                    f"{place}, column {column} holds {cell[:20]!r}. "
                    "A cell is # or 1 (wall); ., 0 or O (free); R or S (start); G (goal); C (both); or B (ball)."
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
