"""Puts a stored policy into an environment, and measures it."""

import functools
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.built_in import maze_file_env
from ..envs.from_python import env_settings
from ..envs.layouts import GOAL, START, WALL, Layout, maze_of
from ..envs.maze_file import read_maze
from ..envs.task import Task
from ..errors import RunError, UserError, require_range
from ..settings.fields import canonical, fields_of, typed, unknown_setting
from ..survival.bounds import arrival_times, bounds_of, exit_counts
from ..training.devices import Devices
from ..training.evaluation import Arrivals, Outcomes, Rollouts, by_goal, dwell_in_steps
from ..training.machine import host_memory, start_platform
from ..training.rollout import Behaviour, Workers
from ..training.simulator import Simulator
from ..upstream.importing import unused_checkouts
from .networks import Forecaster, calibration
from .stored import StoredRun

_STEPS_IN_AN_UNROLL = 50
_STEPS_IN_A_BATCH = 2**21
# A step's achieved goal, flags and metrics.
_OTHER_NUMBERS = 16


@dataclass(frozen=True, kw_only=True)
class PlaySettings:
    """What `eval` and `render` share."""

    step: int | None = None
    """The step of a snapshot, from --keep-snapshots. By default, the newest networks."""
    agent: str | None = None
    """Your own agent, as file.py:Class, for a run that was trained elsewhere."""
    env: str | None = None
    """Another environment of the same shape. By default, the one that the run was evaluated on."""
    env_args: str | None = None
    """Other keyword arguments for your own environment, as a JSON object."""
    maze_size_scaling: float | None = None
    """Another width for the maze's cells."""
    maze_file: str | None = None
    """Another layout for the maze."""
    start: tuple[int, int] | None = None
    """In a maze, start every episode in this cell: its row and its column, from 0."""
    goal: tuple[int, int] | None = None
    """In a maze, give every episode the goal in this cell."""
    episode_length: int | None = None
    """The most steps in an episode. By default, the run's."""
    fast_physics: bool = True
    """Take our faster physics, if the run did."""
    seed: int = 0
    """Seed of the starts and goals."""

    def __post_init__(self) -> None:
        require_range(self, "episode_length", 1, 2**20)
        require_range(self, "seed", 0, 2**32 - 1)


@dataclass(frozen=True, kw_only=True)
class EvalSettings(PlaySettings):
    episodes: int = 256
    """Number of episodes."""
    dwell: int | None = None
    """k for the exit probability and the bounds. By default the run's, and 1 for agents without one."""
    stochastic: bool = False
    """Sample the actions, as in training. That is the policy whose arrival times the critic forecasts."""
    by_goal: bool = False
    """Also give the success rate and goal occupancy of each goal, where episodes share goals, as in a maze."""
    save_rollouts: str | None = None
    """Save the episodes to this .npz file. docs/using-a-run.md lists its arrays."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_range(self, "episodes", 1, 10**8)
        require_range(self, "dwell", 1, 2048)


class Player:
    env: Any
    env_name: str

    def __init__(self, run_dir: str | os.PathLike[str], settings: PlaySettings, stochastic: bool = False) -> None:
        self.run, self.seed = StoredRun(run_dir, settings.step, settings.agent), settings.seed
        start_platform(None)
        self.run.doubt(*unused_checkouts())
        self._make_env(settings, settings.env, read_maze(settings.maze_file) if settings.maze_file else None)
        if settings.start or settings.goal:
            layout = _between(self.env, self.env_name, settings)
            name = self.env_name
            self._make_env(settings, maze_file_env(name), layout)
            self.env_name = name
        self.task, run = replace(Task.of(self.env), facts=self.run.task.facts), self.run.configuration.run
        self.simulator = Simulator(self.env, settings.episode_length or run.episode_length, run.action_repeat)
        self.episode_length = settings.episode_length or run.episode_length
        self.behaviour = Behaviour(self._acting(stochastic), self.run.chunk, stochastic_eval=stochastic)

    def _acting(self, stochastic: bool) -> Any:
        if not stochastic:
            return lambda params, observation, _: self.run.act_chunk(params, observation)
        if not self.run.configuration.is_resumable:
            raise UserError(f"--stochastic is for the agents on our loop, and {self.run.title} runs on JaxGCRL's.")
        return functools.partial(self.run.agent.act_chunk, self.run.task)

    def _make_env(self, settings: PlaySettings, name: str | None, layout: Layout | None) -> None:
        if layout and name is None:
            name = maze_file_env(self.run.configuration.evaluation.name)
        self.env_name, self.env = self.run.make_env(
            name, layout, settings.env_args, settings.maze_size_scaling, settings.fast_physics
        )

    def batches(self, episodes: int, whole: bool = False) -> Iterator[Rollouts]:
        """Of a size that bounds the memory, however many episodes there are."""
        size = min(episodes, max(_STEPS_IN_A_BATCH // max(self.simulator.episode_steps, 256), 1))
        steps = min(self.simulator.episode_steps, _STEPS_IN_AN_UNROLL)
        workers = Workers(self.simulator, self.behaviour, size, steps, Devices(1))
        for number, first in enumerate(range(0, episodes, size)):
            rollouts = workers.evaluate(self.run.params, (self.seed, 0, number), whole)
            yield jax.tree.map(lambda leaf, left=episodes - first: leaf[:left], rollouts)

    def play(self, episodes: int) -> Rollouts:
        """Whole episodes, all in memory."""
        return _joined(list(self.batches(episodes, whole=True)))

    def check_fits(self, episodes: int, what: str) -> None:
        """Refuses more whole episodes than the memory holds, with the copies that are made as they are joined."""
        numbers = self.simulator.episode_steps * (self.task.observation_size + self.task.action_size + _OTHER_NUMBERS)
        if 16 * episodes * numbers > host_memory():
            raise UserError(
                f"{what} cannot hold {episodes:,} episodes of {self.episode_length:,} steps in memory. "
                "Lower --episodes or --episode-length."
            )


def _joined(batches: list[Rollouts]) -> Rollouts:
    """A batch whose episodes all ended early has fewer steps."""

    def padded(*leaves: np.ndarray) -> np.ndarray:
        shape = np.max([leaf.shape for leaf in leaves], axis=0)
        return np.concatenate([np.pad(x, [(0, 0), *((0, n) for n in (shape - x.shape)[1:])]) for x in leaves])

    return jax.tree.map(padded, *batches)


def _between(env: Any, name: str, settings: PlaySettings) -> Layout:
    maze = maze_of(env)
    if maze is None:
        raise UserError(f"--start and --goal are cells of a maze, and {name} is not one.")
    rows = maze.layout.rows
    for option, cell in (("--start", settings.start), ("--goal", settings.goal)):
        inside = not cell or (len(cell) == 2 and 0 <= cell[0] < len(rows) and 0 <= cell[1] < len(rows[0]))
        if not inside or (cell and rows[cell[0]][cell[1]] == WALL):
            raise UserError(f"{option} {cell} is not a free cell. Rows and columns count from 0 in: {' '.join(rows)}")
    layout = maze.layout.between(settings.start, settings.goal)
    for start in layout.find(START):
        if cut_off := sorted(set(layout.find(GOAL)) - layout.walk(start).keys()):
            raise UserError(f"the goal {cut_off[0]} is walled off from the start {start}, in: {' '.join(rows)}")
    return layout


def evaluate(run_dir: str | os.PathLike[str], **settings: Any) -> dict[str, Any]:
    """Measures a run's deterministic policy on fresh episodes, and returns what `jaxgcrl eval --json` prints.

    The keywords are that command's flags, such as `episodes=256`. `env` may also be an object, and `agent` a class.
    """
    known, settings = fields_of(EvalSettings), canonical(settings)
    if settings.get("env") is not None:
        settings["env"] = env_settings(settings["env"], settings.get("env_args"))["env"]
    for name, value in settings.items():
        if name not in known:
            raise unknown_setting(name, known, "", as_flag=False)
        settings[name] = value if name in ("agent", "env_args") else typed(name, value, known[name].kind)
    return measure(run_dir, EvalSettings(**settings))


def measure(run_dir: str | os.PathLike[str], settings: EvalSettings) -> dict[str, Any]:
    player = Player(run_dir, settings, settings.stochastic)
    run, dwell = player.run, settings.dwell or getattr(player.run.agent, "dwell", 1)
    batches: Iterable[Rollouts] = player.batches(settings.episodes, whole=bool(settings.save_rollouts))
    if settings.save_rollouts:
        player.check_fits(settings.episodes, "--save-rollouts")
        batches = list(batches)
        _save(Path(settings.save_rollouts).expanduser(), _joined(batches), player.task)
    tally = _Tally(player, dwell)
    for rollouts in batches:
        tally.add(rollouts)
    result = {"agent": run.configuration.agent_name, "title": run.title, "env": player.env_name}
    result |= {"step": run.step, "episodes": settings.episodes, "episode_length": player.episode_length}
    result |= {"dwell": dwell, "seed": settings.seed, "stochastic": settings.stochastic}
    result |= {**tally.scores(), "doubts": run.doubts}
    return result | ({"goals": by_goal(player.task, tally.outcomes)} if settings.by_goal else {})


class _Tally:
    """Sums over batches of episodes, and a few numbers for each episode."""

    def __init__(self, player: Player, dwell: int) -> None:
        self._player, self._dwell = player, dwell_in_steps(dwell, player.simulator.action_repeat)
        self._forecaster = Forecaster(player.run) if player.run.agent.forecasts else None
        self._sums: dict[str, Any] = defaultdict(int)
        self._outcomes: list[Outcomes] = []
        self._arrivals: list[Any] = []
        self._first_arrivals: list[Arrivals] = []

    def add(self, rollouts: Rollouts) -> None:
        agent, task, inside = self._player.run.agent, self._player.task, jnp.asarray(rollouts.inside)
        self._outcomes.append(Outcomes.of(task, rollouts))
        self._first_arrivals.append(Arrivals.of(rollouts))
        self._sums["exits"] += np.array(exit_counts(rollouts.inside_by_step, self._dwell), dtype=np.int64)
        self._sums["exits_at_1"] += np.array(exit_counts(rollouts.inside_by_step, 1), dtype=np.int64)
        self._sums["success"] += rollouts.totals["success"].sum()
        self._sums["length"] += rollouts.env_steps.sum()
        self._sums["non_finite"] += rollouts.non_finite.sum()
        if self._forecaster:
            steps = max(min(agent.horizon, inside.shape[1] - agent.dwell + 1), 1)
            curves = self._forecaster.curve(*task.split(jnp.asarray(rollouts.first_observation)))
            self._sums["forecast"] += np.asarray(curves[:, :steps]).sum(axis=0, dtype=float)
            self._arrivals.append(jax.device_get(arrival_times(inside, agent.dwell)))

    @property
    def outcomes(self) -> Outcomes:
        return Outcomes(*map(np.concatenate, zip(*self._outcomes, strict=True)))

    def scores(self) -> dict[str, Any]:
        outcomes, sums = self.outcomes, self._sums
        count = len(outcomes.occupancy)
        if sums["non_finite"] == count:
            raise RunError(f"the simulator returned NaN or infinity in every one of {count} episodes.")
        bounds, at_1 = (bounds_of(sums[name][0], sums[name][1], count) for name in ("exits", "exits_at_1"))
        median = Arrivals(*map(np.concatenate, zip(*self._first_arrivals, strict=True))).median
        scores = {
            "success_rate": float(np.mean(outcomes.occupancy > 0)),
            "goal_occupancy": float(sums["success"] / count),
            "exit_probability": bounds.exit_probability,
            "exit_probability_at_dwell_1": at_1.exit_probability,
            "occupancy_bound": bounds.bound,
            "tight_occupancy_bound": bounds.tight_bound,
            "mean_episode_length": float(sums["length"] / count),
            "blowups": sums["non_finite"],
            "termination_rate": float(outcomes.terminated.mean()),
        }
        scores = {name: float(value) for name, value in scores.items()}
        scores["median_arrival_time"] = median if np.isfinite(median) else None
        arrivals = map(np.concatenate, zip(*self._arrivals, strict=True))
        return scores | (
            calibration(sums["forecast"] / count, *arrivals, action_repeat=self._player.simulator.action_repeat)
            if self._forecaster
            else {}
        )


def _save(file: Path, rollouts: Rollouts, task: Task) -> None:
    real = np.arange(rollouts.achieved.shape[1]) < rollouts.length[:, None]
    steps = {"observations": rollouts.observations, "actions": rollouts.actions, "achieved_goals": rollouts.achieved}
    arrays: dict[str, Any] = {name: np.where(real[..., None], values, 0) for name, values in steps.items()}
    arrays |= {"success": rollouts.inside[:, : real.shape[1]], "goals": task.split(rollouts.first_observation)[1]}
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("wb") as opened:
            np.savez_compressed(opened, **arrays, lengths=rollouts.length, terminated=rollouts.terminated)
    except OSError as error:
        raise UserError(f"cannot write {file}: {error.strerror}. Choose another --save-rollouts.") from error
