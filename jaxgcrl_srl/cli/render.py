"""`jaxgcrl render`: shows what a stored policy does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import jax
import numpy as np
import tyro

from ..envs.layouts import Maze, maze_of
from ..errors import UserError, require_range
from ..reports.maps import animate, draw_coordinates, draw_goals, draw_time_map, draw_trajectories, is_planar
from ..trained.evaluate import Player, PlaySettings
from ..trained.networks import CAUTION, Forecaster
from ..trained.video import write_video
from ..trained.viewer import EpisodeViewer
from ..training.evaluation import Outcomes, by_goal
from .flags import parse


@dataclass(frozen=True)
class Render(PlaySettings):
    """Writes an episode for Brax's viewer, and pictures: from above if goals lie in a plane, or else against time."""

    run: tyro.conf.Positional[Path]
    """The run's folder."""
    episodes: int = 32
    """Number of episodes in the pictures."""
    video: bool = False
    """Also write that episode as episode.mp4, in 3D. It needs OpenGL, but no display."""
    out: Path | None = None
    """Folder for the files. By default, render/ in the run's."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "episodes", 1, 10_000)


def main(arguments: Sequence[str]) -> int:
    flags = parse(Render, arguments, "render")
    player, out = Player(flags.run, flags), flags.out or flags.run / "render"
    player.check_fits(flags.episodes, "render")
    viewer = EpisodeViewer(player.env, player.run.act_chunk, player.episode_length, player.simulator.action_repeat)
    if flags.video and not (viewer.is_possible and player.env.sys.mj_model):
        raise UserError(f"--video draws a MuJoCo model, and {player.env_name} has none in `sys.mj_model`.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UserError(f"cannot write to {out}: {error.strerror}. Choose another --out.") from error
    if viewer.is_possible:
        (out / "episode.html").write_text(viewer.html(player.run.params, flags.seed), encoding="utf-8")
        print(out / "episode.html")
    _draw(player, flags.episodes, out)
    if flags.video:
        print(write_video(out / "episode.mp4", viewer.episode(player.run.params, flags.seed)))
    return 0


def _draw(player: Player, episodes: int, out: Path) -> None:
    env, task, rollouts = player.env, player.task, player.play(episodes)
    title = f"{player.run.title} on {Path(player.env_name).name} after {player.run.step:,} steps"
    if not is_planar(task, rollouts):
        print(draw_coordinates(out / "coordinates.png", task, rollouts, player.simulator.action_repeat, title))
        return
    print(draw_trajectories(out / "paths.png", env, task, rollouts, title))
    print(animate(out / "episodes.gif", env, task, rollouts, title))
    if maze := maze_of(env):
        scores = by_goal(task, Outcomes.of(task, rollouts))
        print(draw_goals(out / "goals.png", env, maze, scores, player.episode_length, title))
        if player.run.agent.forecasts:
            print(*_draw_forecasts(player, maze, rollouts.first_observation[0], out), sep="\n")


def _draw_forecasts(player: Player, maze: Maze, observation: np.ndarray, out: Path) -> Iterator[Path]:
    """From an episode's start to every point, and from every point to its goal."""
    forecaster, (state, goal) = Forecaster(player.run), player.task.split(observation)
    place = list(player.task.goal_indices[:2])

    def moved(vector: np.ndarray, indices: list[int], points: np.ndarray) -> np.ndarray:
        vectors = np.tile(vector, (*points.shape[:-1], 1))
        vectors[..., indices] = points
        return vectors

    def time_to(points: np.ndarray) -> jax.Array:
        return forecaster.median_time(state, moved(goal, [0, 1], points))

    def time_from(points: np.ndarray) -> jax.Array:
        return forecaster.median_time(moved(state, place, points), goal)

    title = f"Predicted time from ★.\n{CAUTION}"
    yield draw_time_map(out / "times.png", player.env, maze, state[place], time_to, title)
    yield draw_time_map(out / "times_to_goal.png", player.env, maze, goal, time_from, title.replace("from", "to"))
