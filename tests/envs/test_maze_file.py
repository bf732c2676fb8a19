"""Maze files as people save them."""

import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import configured

from jaxgcrl_srl import make_env
from jaxgcrl_srl.envs.maze_file import MAX_SIDE, read_maze

ROWS = ("######", "#R..G#", "###.##", "#G...#", "######")
DRAWN = "\n".join(ROWS) + "\n"
NUMBERS = [list(row.replace("#", "1").replace(".", "0")) for row in ROWS]


def table(separator, cell="{}", rows=NUMBERS, before="", after=""):
    return "".join(before + separator.join(map(cell.format, row)) + after + "\n" for row in rows)


NESTED = "[\n" + table(", ", before="    [", after="],") + "]\n"
SAME = {
    "drawn": DRAWN,
    "no final newline": DRAWN.strip(),
    "indented lower case": "\n" + table("", rows=ROWS, before="\t  ", after=" \t").lower() + "\n\n",
    "spaced": table(" ", rows=ROWS),
    "double spaced": DRAWN.replace("\n", "\n\n"),
    "digits": table(""),
    "autocorrected": DRAWN.replace("...", "…"),
    "commas": table(","),
    "tabs": table("\t"),
    "quoted semicolons": table(";", '"{}"'),
    "decimals": table(",").replace("1", "1.0"),
    "exponents": table(";").replace("1", "1,00E+00"),
    "a row to a cell": table("", rows=ROWS, before='"', after='",,'),
    "blank free cells": table(",").replace("0", ""),
    "margins": ",,,,,,,,\n" + table(",", before=",", after=",,") + ",,,,,,,,\n",
    "sep line": "sep=;\n" + table(";"),
    "titled sheet": "Größeres Labyrinth;;;;;\n;;;;;\n" + table(";"),
    "column headings": "A,B,C,D,E,F\n" + table(","),
    "titled": "My maze, version 2\n" + DRAWN,
    "commented": "# maze 1\n\n" + DRAWN + "\nR is the start.\n",
    "numbered": "#1\n" + DRAWN,
    "underlined": "Big\n===\n" + DRAWN,
    "fenced": f"```\n{DRAWN}```\n",
    "list": "MY_MAZE = " + NESTED,
    "list on one line": NESTED.replace("\n", ""),
    "commented list": "# [draft]\nRESET = R = 'r'\nMAZE = " + NESTED.replace("],\n", "],  # a row [sic]\n"),
    "json": NESTED.replace("R", '"r"').replace("G", '"g"'),
    "list of words": NESTED.replace("G", "GOAL").replace("R", "RESET"),
    "list of symbols": "[" + table(", ", "'{}'", ROWS, "[", "],") + "]",
    "rows of a list": table(", ", before="    [", after="],"),
    "spaces for free cells": DRAWN.replace(".", " ").replace("R", "S"),
    "spaced, with spaces for free cells": table(" ", rows=ROWS).replace(".", " "),
    "d4rl": "MAZE = \\\n" + '\\\\"+\\\n'.join(f'    "{row}' for row in ROWS).replace(".", "O") + '"\n',
    "one string": 'maze = "' + "\\n".join(ROWS) + '"',
    "one line with backslashes": "\\".join(ROWS),
    "one line with spaces": " ".join(ROWS),
    "json strings": json.dumps({"name": "mine", "rows": ROWS}, indent=2),
    "json strings on one line": json.dumps(ROWS),
    "inside json": json.dumps({"size": 4, "maze": NUMBERS, "colour": [1, 0, 0]}),
    "yaml block": "maze: |\n" + table("", rows=ROWS, before="  "),
    "yaml strings": yaml.dump({"maze": list(ROWS)}),
    "yaml rows": "maze:\n" + table(", ", before="  - [", after="]"),
    "yaml cells": yaml.dump({"maze": NUMBERS}),
    "markdown table": "# My maze\n\n"
    + table(" | ", before="| ", after=" |").replace("\n", "\n|---|:-:|---|---|---|---|\n", 1),
    "numpy letters": str(np.array([list(row) for row in ROWS])),
    "tuples": "MAZE = (\n" + table(", ", before="(", after="),") + ")",
}


def read(content):
    Path("maze.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_maze("maze.txt").rows


@pytest.mark.parametrize("form", SAME)
def test_every_form_in_every_encoding_is_the_same_maze(form):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        for line_end in ("\n", "\r\n", "\r"):
            assert read(SAME[form].replace("\n", line_end).encode(encoding)) == ROWS, (encoding, line_end)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["RG\n", "1 1 1 1\n1 r g 1\n1 1 1 1\n"])
def test_wide_text_that_looks_binary_is_the_same_maze(text, encoding):
    assert read(text.replace(" ", "\xa0").encode(encoding)) == read(text)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DRAWN.replace("###.##", "###.#"), r"row 3 \(line 3\) has 5 cells, but the other rows have 6"),
        ("Title\n" + DRAWN[1:], r"row 1 \(line 2\) has 5 cells"),
        (DRAWN + "##\n", r"row 6 \(line 6\) has 2 cells"),
        (DRAWN.replace("###.##", "######"), "goal at row 4, column 2 is walled off"),
        (DRAWN.replace("R", "."), "no start"),
        (DRAWN.replace("G", "."), "no goal"),
        (DRAWN.replace("R.", "RX"), r"row 2 \(line 2\), column 3 holds 'X'"),
        ("#X" + DRAWN[2:], r"row 1 \(line 1\), column 2 holds 'X'"),
        ("0,0,0\n0,1,0\n0,0,0", "1 could mean wall or free"),
        ('{"maze": [[1, 1, 1], [1, 0, 1], [1, 1, 1]], "start": [1, 1]}', "listed beside it"),
        ("11111\n10101\n11111", "walled off"),
        (NESTED.replace("R", "__import__('os').abort()"), r"row 2 \(line 3\), column 2 holds"),
        (f"A = {NESTED}B = {NESTED}", "second maze starts at line 9"),
        ("", "found no maze"),
        (b"PK\x03\x04", "Save it as CSV"),
        ("R" + "G" * MAX_SIDE, f"limit is {MAX_SIDE} by {MAX_SIDE}"),
        ("#" * 2_000_000, f"limit for a maze is {MAX_SIDE} by {MAX_SIDE}"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_a_bad_maze_is_refused_with_the_cause_and_the_place(content, message):
    with pytest.raises(ValueError, match=f"maze.txt: .*{message}"):
        read(content)


def test_a_file_puts_walls_starts_and_goals_in_their_cells():
    read(DRAWN)
    env = make_env("ant_maze", maze_file="maze.txt", maze_size_scaling=3.0)
    assert env.possible_starts.tolist() == [[3, 3]]
    assert env.possible_goals.tolist() == [[3, 12], [9, 3]]
    model = env.sys.mj_model
    walls = {tuple(model.geom(i).pos[:2] / 3) for i in range(model.ngeom) if model.geom(i).name.startswith("block")}
    assert walls == {(i, j) for i, row in enumerate(ROWS) for j, cell in enumerate(row) if cell == "#"}


def test_in_a_grid_without_marks_every_free_cell_is_a_start_and_a_goal():
    grid, expected = np.array([[1, 1, 1, 1], [1, 0, 0, 1], [1, 1, 1, 1]]), ("####", "#CC#", "####")
    assert {read(form(grid * one)) for form in (str, repr) for one in (1, 1.0)} == {expected}
    np.savetxt("saved.txt", grid)
    np.save("saved.npy", grid.astype(bool))
    assert read_maze("saved.txt").rows == read_maze("saved.npy").rows == expected
    env = make_env("simple_maze", maze_file="saved.npy")
    assert env.possible_starts.tolist() == env.possible_goals.tolist() == [[4, 4], [4, 8]]


def test_in_d4rls_letters_every_open_cell_is_a_start():
    assert read("#####\\#OGO#\\#####") == ("#####", "#RGR#", "#####")


def test_a_maze_without_a_border_keeps_its_free_rows_and_gets_one(jaxgcrl):
    assert read(",,,\nR,1,,\n,,,\n1,G,,\n") == ("######", "#....#", "#R#..#", "#....#", "##G..#", "######")
    assert read("G,\n,\n,R") == ("####", "#G.#", "#..#", "#.R#", "####")
    assert "walls are added" in jaxgcrl("compare --envs ant_maze --maze-file maze.txt --out g --dry-run").err


def test_a_second_file_is_the_evaluations_maze():
    read(DRAWN)
    Path("far.txt").write_text(DRAWN.replace("R..G", "R..."))
    train, evaluation = configured("--env simple_maze --maze-file maze.txt --eval-maze-file far.txt").make_envs()
    assert (len(train.possible_goals), evaluation.possible_goals.tolist()) == (2, [[12, 4]])
    assert configured("--env ant_u_maze --eval-maze-file far.txt").evaluation.name == "ant_maze"


@pytest.mark.parametrize(
    "text", [("#" * 990 + "\n") * 990, "[" + "[1,0,1],\n" * 8000 + "]", "#.#\n" * 8000, " " * 10**5 + "#"], ids=range(4)
)
def test_a_file_far_past_the_limit_is_refused(text):
    Path("huge.txt").write_text(text)
    with pytest.raises(ValueError, match="the limit is 100 by 100"):
        read_maze("huge.txt")
