"""`jaxgcrl render`: shows what a stored policy does."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..agents.forecaster import CAUTION, Forecaster
from ..envs.mazes import Maze, maze_of
from ..errors import UserError
from ..reports.paths import draw_paths, is_planar
from ..reports.time_map import draw_time_map
from ..reports.viewer import EpisodeViewer
from ..training.evaluation import intact
from .flags import parse
from .playing import Player, PlayFlags


@dataclass(frozen=True)
class Render(PlayFlags):
    """Writes an episode for Brax's viewer and, where goals lie in a plane, pictures of paths and times."""

    episodes: int = 32
    """Number of paths in the picture."""
    out: Path | None = None
    """Folder for the files. By default, render/ in the run's."""


def main(arguments: Sequence[str]) -> int:
    flags = parse(Render, arguments, "render")
    player, out = Player(flags), flags.out or flags.run / "render"
    viewer = EpisodeViewer(player.env, player.run.act, player.episode_length, player.action_repeat)
    if not viewer.is_possible and player.task.goal_size not in (2, 3):
        raise UserError(f"{player.env_name} has neither a physics pipeline nor goals in a plane, so nothing to draw.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write to {out}: {error.strerror}. Choose another --out.") from error
    if viewer.is_possible:
        (out / "episode.html").write_text(viewer.html(player.run.params, flags.seed), encoding="utf-8")
        print(out / "episode.html")
    if player.task.goal_size in (2, 3):
        _draw_from_above(player, flags.episodes, out)
    return 0


def _draw_from_above(player: Player, episodes: int, out: Path) -> None:
    rollouts = intact(player.play(episodes))
    if not is_planar(player.task, rollouts):
        print("The goals do not lie in a plane, so there is no picture of the paths.")
        return
    title = f"{player.run.recipe.agent_name} on {player.env_name} after {player.run.step:,} steps"
    draw_paths(out / "paths.png", player.env, player.task, rollouts, title)
    print(out / "paths.png")
    maze = maze_of(player.env)
    if maze and player.run.recipe.agent_name == "srl":
        _draw_forecast(player, maze, rollouts.first_observation[0], out / "times.png")


def _draw_forecast(player: Player, maze: Maze, observation: np.ndarray, file: Path) -> None:
    forecaster, (state, goal) = Forecaster(player.run), np.split(observation, [player.task.state_dim])

    def time_to(points: np.ndarray) -> np.ndarray:
        # The humanoid's goals have a height too, the same for all.
        height = np.broadcast_to(goal[2:], (*points.shape[:-1], len(goal) - 2))
        return np.asarray(forecaster.median_time(state, np.concatenate([points, height], axis=-1)))

    start = state[list(player.task.goal_indices)]
    draw_time_map(file, player.env, maze, start, time_to, f"Predicted time to arrive.\n{CAUTION}")
    print(file)
