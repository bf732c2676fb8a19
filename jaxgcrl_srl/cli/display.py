"""What a training run shows: a summary, then a progress bar, or plain lines when the output is not a terminal."""

import shlex
import sys
import time
from pathlib import Path

from brax.envs import Env
from tqdm import tqdm

from ..agents.recipe import Recipe
from ..envs.mazes import maze_of
from ..training.algorithm import Metrics

_SECONDS_BETWEEN_LINES = 60
_SLOW_RUN_SECONDS = 3600
_SHOWN = ("depth", "h_dim", "dwell", "horizon", "num_bins", "censoring", "discounting", "batch_size")


def show_summary(recipe: Recipe, env: Env, device: str, steps: int, memory: str) -> None:
    run, maze = recipe.run, maze_of(env)
    place = run.env + (f", evaluated on {run.eval_env}" if run.eval_env else "")
    if maze:
        place += f", cells of {maze.scale:g}, near-wall collisions {'on' if maze.near_wall_collisions else 'off'}"
    settings = ", ".join(f"{name} {getattr(recipe.agent, name)}" for name in _SHOWN if hasattr(recipe.agent, name))
    print(f"device   {device}")
    print(f"agent    {recipe.agent_name}, preset {recipe.preset}: {settings}")
    print(f"env      {place}")
    print(f"run      {steps:,} steps in {run.num_envs} environments, episodes of {run.episode_length}, seed {run.seed}")
    print(f"memory   {memory}", flush=True)


def show_next_steps(folder: Path) -> None:
    quoted = shlex.quote(str(folder))
    print(f"The run is in {folder}. Next:\n  jaxgcrl eval {quoted}\n  jaxgcrl render {quoted}")


def size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 1.5 * length:
            return f"{seconds / length:.1f} {unit}"
    return f"{seconds:.0f} s"


class ProgressDisplay:
    def __init__(self, total: int, steps: int, warm_up_steps: int, suggest_cpu_preset: bool) -> None:
        """Steps up to `warm_up_steps` are collected without updates, so they say nothing of the time left."""
        self._total, self._warm_up_steps, self._suggest = total, warm_up_steps, suggest_cpu_preset
        self._since, self._last_line, self._scores = (steps, time.monotonic()), time.monotonic(), ""
        layout = "{percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {desc}"
        self._bar = tqdm(total=total, initial=steps, unit_scale=True, bar_format=layout, file=sys.stdout, disable=None)

    def show(self, steps: int, row: Metrics | None) -> None:
        now = time.monotonic()
        speed = (steps - self._since[0]) / max(now - self._since[1], 1e-9)
        status = f"{speed:,.0f} steps/s"
        if steps <= self._warm_up_steps:
            self._since, status = (steps, now), "filling the replay"
        elif speed:
            status += f", {duration((self._total - steps) / speed)} left"
            self._warn_if_slow((self._total - steps) / speed)
        if row:
            self._scores = _scores(row)
        if not self._bar.disable:
            self._bar.set_description_str(status + self._scores, refresh=bool(row))
            self._bar.update(steps - self._bar.n)
        elif row or now - self._last_line > _SECONDS_BETWEEN_LINES:
            print(f"step {steps:,} of {self._total:,}: {status}{self._scores}", flush=True)
            self._last_line = now

    def close(self) -> None:
        self._bar.close()

    def _warn_if_slow(self, seconds_left: float) -> None:
        if self._suggest and seconds_left > _SLOW_RUN_SECONDS:
            tqdm.write(
                f"On this device the run will take about {duration(seconds_left)}. --preset cpu is sized for it."
            )
            self._suggest = False


def _scores(row: Metrics) -> str:
    text = ""
    if "eval/episode_success" in row:
        text = f", SR {row['eval/episode_success_any']:.2f}, GO {row['eval/episode_success']:.1f}"
    lost = row.get("training/blowups", 0) + row.get("eval/blowups", 0)
    return text + (f", {lost:,.0f} episodes blew up" if lost else "")
