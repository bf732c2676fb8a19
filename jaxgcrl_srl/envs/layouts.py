"""Mazes: JaxGCRL's layouts, imported, and the paper's U4 to U7, for any maze robot at any scale."""

from collections.abc import Iterator
from dataclasses import dataclass

from brax.envs import Env, PipelineEnv
from jaxgcrl.envs import ant_ball_maze, ant_maze

from ..errors import UserError
from ..upstream.robots import Cells, build_maze, start_apart_from_the_goal

WALL, FREE, START, GOAL, BALL, START_AND_GOAL = "#", ".", "R", "G", "B", "C"
_JAXGCRL_NOTATION: dict[str, int | str] = {WALL: 1, FREE: 0, START: "r", GOAL: "g", BALL: "b"}

Cell = tuple[int, int]


@dataclass(frozen=True)
class Layout:
    """Rows of `#` wall, `.` free, `R` start, `G` goal, `C` both, and `B` ball.

    Cell (i, j) lies at x = i·scale, y = j·scale.
    """

    rows: tuple[str, ...]

    @classmethod
    def from_jaxgcrl(cls, cells: Cells) -> "Layout":
        symbols = {cell: symbol for symbol, cell in _JAXGCRL_NOTATION.items()}
        return cls(tuple("".join(symbols[cell] for cell in row) for row in cells))

    def to_jaxgcrl(self, combined_as: str) -> Cells:
        return [[_JAXGCRL_NOTATION[symbol] for symbol in row.replace(START_AND_GOAL, combined_as)] for row in self.rows]

    def find(self, symbol: str) -> list[Cell]:
        wanted = symbol + START_AND_GOAL * (symbol in (START, GOAL))
        return [(i, j) for i, row in enumerate(self.rows) for j, found in enumerate(row) if found in wanted]

    def bordered(self) -> "Layout":
        """With a ring of walls round it, if a robot could otherwise walk out."""
        width, padded = len(self.rows[0]) + 2, [f"{FREE}{row}{FREE}" for row in self.rows]
        outside = Layout((FREE * width, *padded, FREE * width)).walk((0, 0))
        if not any((i + 1, j + 1) in outside for i, j in self.find(START)):
            return self
        return Layout((WALL * width, *(f"{WALL}{row}{WALL}" for row in self.rows), WALL * width))

    def between(self, start: Cell | None, goal: Cell | None) -> "Layout":
        """With this start, or this goal, in place of all its own."""
        starts, goals = [start] if start else self.find(START), [goal] if goal else self.find(GOAL)
        cleared = self.marked(self.find(START) + self.find(GOAL), FREE).marked(starts, START).marked(goals, GOAL)
        return cleared.marked([cell for cell in starts if cell in goals], START_AND_GOAL)

    def marked(self, cells: list[Cell], symbol: str) -> "Layout":
        grid = [list(row) for row in self.rows]
        for i, j in cells:
            grid[i][j] = symbol
        return Layout(tuple("".join(row) for row in grid))

    def walk(self, start: Cell) -> dict[Cell, int]:
        """The number of moves from `start` to each cell that can be walked to."""
        moves, queue = {start: 0}, [start]
        for cell in queue:
            for neighbour in self._open_neighbours(*cell):
                if neighbour not in moves:
                    moves[neighbour] = moves[cell] + 1
                    queue.append(neighbour)
        return moves

    def _open_neighbours(self, row: int, column: int) -> Iterator[Cell]:
        for i, j in ((row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)):
            if 0 <= i < len(self.rows) and 0 <= j < len(self.rows[i]) and self.rows[i][j] != WALL:
                yield i, j


# U4 to U7 are from Wang et al., "1000 Layer Networks for Self-Supervised RL" (arXiv 2503.14858; Apache-2.0).
_LONG_U_MAZES = {
    "u4_maze": "##### #GGG# #R#G# ###G# #G#G# #GGG# #####",
    "u4_maze_eval": "##### #...# #R#.# ###.# #G#.# #GGG# #####",
    "u5_maze": "######## #GGGGGG# #R####G# ######G# #G####G# #GGGGGG# ########",
    "u5_maze_eval": "######## #......# #R####.# ######.# #G####G# #GGGGGG# ########",
    "u6_maze": "####### #GGGGG# #R###G# #####G# #G###G# #GGGGG# #######",
    "u6_maze_eval": "####### #.....# #R###.# #####.# #G###G# #GGGGG# #######",
    "u7_maze": "###### #GGGG# #R##G# ####G# #G##G# #GGGG# ######",
    "u7_maze_eval": "###### #....# #R##.# ####.# #G##G# #GGGG# ######",
}

LAYOUTS = {
    **{
        name: Layout.from_jaxgcrl(getattr(ant_maze, name.upper()))
        for name in ("u_maze", "u_maze_eval", "big_maze", "big_maze_eval", "hardest_maze")
    },
    **{name: Layout(tuple(rows.split())) for name, rows in _LONG_U_MAZES.items()},
}


def ball_layout(name: str) -> Layout:
    """A layout for the ant and its ball. JaxGCRL has two; their `_eval` forms keep the balls where they are."""
    own = getattr(ant_ball_maze, name.removesuffix("_eval").upper(), None)
    if own is None:
        return with_ball(LAYOUTS[name])
    layout = Layout.from_jaxgcrl(own)
    return LAYOUTS[name].marked(layout.find(BALL), BALL) if name.endswith("_eval") else layout


def with_ball(layout: Layout) -> Layout:
    """Starts the ball two moves from the robot, as JaxGCRL's U maze does."""
    moves = layout.walk(layout.find(START)[0])
    return layout.marked([cell for cell, count in moves.items() if count == 2], BALL)


@dataclass(frozen=True)
class Maze:
    """What a maze environment was built from; it is kept as `env.maze`."""

    layout: Layout
    scale: float


def make_maze(robot: type[PipelineEnv], layout: Layout, scale: float, backend: str) -> Env:
    env = build_maze(robot, layout.to_jaxgcrl(START), layout.to_jaxgcrl(GOAL), scale, backend)
    if layout.find(START_AND_GOAL) and not layout.find(BALL):
        if len({*layout.find(START), *layout.find(GOAL)}) == 1:
            raise UserError("the maze's only start is its only goal, so every episode would start in its goal.")
        start_apart_from_the_goal(env)
    env.maze = Maze(layout, scale)
    return env


def maze_of(env: Env) -> Maze | None:
    """None for all but our mazes, even if a user's environment has a `maze` of its own."""
    maze = getattr(env, "maze", None)
    return maze if isinstance(maze, Maze) else None
