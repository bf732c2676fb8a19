"""From the flags of `jaxgcrl compare` to its runs."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from brax.envs import Env

from ..agents.presets import AGENTS, needs_action_size
from ..agents.recipe import Recipe, file_safe
from ..envs.registry import check_name, is_maze
from ..envs.task import Task
from ..errors import UserError, flag, unknown_name
from ..jobs.job import Job
from ..training.run_folder import RunFolder
from ..training.schedule import ceil_div
from ..training.settings import RunSettings
from ..upstream import own_agents
from .flags import Choice, flags_of, parse_recipe, unknown_flag

# Each axis of the grid, and the flag of `train` that it sets.
_AXES = {"depths": "depth", "dwells": "dwell", "maze_size_scalings": "maze_size_scaling"}
_SET_BY_THE_GRID = {"--agent": "--agents", "--env": "--envs", "--seed": "--seeds", "--run-dir": "--out"}
_MAZE_FLAGS = ("--maze-size-scaling", "--maze-file", "--no-near-wall-collisions")


@dataclass(frozen=True)
class Grid:
    """Every combination is a run. An axis is left out where it means nothing, as the dwell does for CRL."""

    envs: tuple[str, ...]
    """Environments."""
    out: Path
    """Folder for the runs and the report."""
    agents: tuple[str, ...] = ("srl", "scaled_crl")
    """Agents."""
    seeds: tuple[int, ...] = (0, 1, 2)
    """Seeds."""
    depths: tuple[int, ...] = ()
    """Depths. By default, the preset's."""
    dwells: tuple[int, ...] = ()
    """Dwells for SRL. By default, each environment's."""
    maze_size_scalings: tuple[float, ...] = ()
    """Scales for the mazes. By default, each maze's."""

    def __post_init__(self) -> None:
        for name in ("envs", "agents", "seeds"):
            if not getattr(self, name):
                raise UserError(f"{flag(name)} needs at least one value.")
        for agent in self.agents:
            if agent not in AGENTS:
                raise unknown_name("agent", agent, AGENTS, f"There are {', '.join(AGENTS)}.")


@dataclass(frozen=True)
class PlannedRun:
    job: Job
    recipe: Recipe

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.recipe.run.folder)

    def status(self) -> str:
        """new, unfinished or finished. Refuses a folder that holds a run with other settings."""
        if not self.folder.config_file.exists():
            return "new"
        env = _env_of(self.recipe)
        stored = self.folder.check_accepts(self.recipe.resolved(env).to_config(Task.of(env))) or {}
        as_long = stored["total_env_steps"] == self.recipe.run.total_env_steps
        return "finished" if as_long and self.folder.is_finished() else "unfinished"


def _env_of(recipe: Recipe) -> Env:
    """Built once for all seeds."""
    return _env(dataclasses.replace(recipe.run, seed=0, run_dir=None))


@functools.cache
def _env(settings: RunSettings) -> Env:
    return settings.make_env(settings.env)


def plan(grid: Grid, train_flags: Sequence[str], processes: int) -> list[PlannedRun]:
    """The runs, first seed first, so that a grid cut short still compares everything."""
    passed = _by_flag(train_flags)
    _refuse_unused(grid, passed)
    runs: dict[str, PlannedRun] = {}
    for seed, env, agent in itertools.product(grid.seeds, grid.envs, grid.agents):
        taken = [word for name, words in passed.items() if name in _flags_for(agent, env, passed) for word in words]
        for point in _points(grid, _flags_for(agent, env, passed)):
            name = "_".join([f"{file_safe(env)}/{agent}", *(f"{axis}{value:g}" for axis, value in point), f"s{seed}"])
            own = {"agent": agent, "env": env, "seed": seed, "run_dir": grid.out / name, **dict(point)}
            arguments = (*taken, *(f"{flag(setting)}={value}" for setting, value in own.items()))
            if processes > 1:
                arguments += (f"--num-processes={processes}", "--coordinator=set-by-each-job")
            recipe = _recipe(arguments)
            if name in runs and runs[name].recipe != recipe:
                raise UserError(f"two different runs would share the folder {name}. Rename one environment.")
            runs[name] = PlannedRun(Job(name, arguments, grid.out / "logs" / f"{name}.log", recipe.run.devices), recipe)
    return list(runs.values())


def _recipe(arguments: Sequence[str]) -> Recipe:
    """As `train` will read these flags."""
    recipe = _checked(parse_recipe(arguments))
    if needs_action_size(recipe.preset, recipe.run.env):
        return parse_recipe(arguments, Task.of(_env_of(recipe)).action_size)
    return recipe


def _checked(recipe: Recipe) -> Recipe:
    """The mistakes that can be found without building the environment."""
    run = recipe.run
    for name in filter(None, (run.env, run.eval_env)):
        check_name(name, run.backend, run.maze_file_for(name))
    if recipe.is_resumable:
        recipe.agent.check(ceil_div(run.episode_length, run.action_repeat))
    else:
        own_agents.check_settings(recipe.agent, run)
    return recipe


def _points(grid: Grid, flags: set[str]) -> Iterator[tuple[tuple[str, float], ...]]:
    used = {setting: getattr(grid, axis) for axis, setting in _AXES.items() if flag(setting) in flags}
    return itertools.product(*([(setting, value) for value in values] for setting, values in used.items() if values))


def _by_flag(words: Sequence[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    group: list[str] | None = None
    for word in words:
        if word.startswith("--"):
            group = groups[word.partition("=")[0].replace("_", "-")] = []
        if group is None:
            raise unknown_flag(word, (), "See `jaxgcrl compare --help`.")
        group.append(word)
    return groups


def _flags_for(agent: str, env: str, passed: dict[str, list[str]]) -> set[str]:
    flags = {name for kind in (Choice, RunSettings, AGENTS[agent]) for name in flags_of(kind)}
    eval_env = "=".join(passed.get("--eval-env", [])).partition("=")[2]
    return flags if is_maze(env) or is_maze(eval_env) else flags - set(_MAZE_FLAGS)


def _refuse_unused(grid: Grid, passed: dict[str, list[str]]) -> None:
    """A flag goes to the runs that have it, and one that none of them has is a mistake."""
    usable = set().union(*(_flags_for(agent, env, passed) for agent in grid.agents for env in grid.envs))
    axes = {flag(setting): flag(axis) for axis, setting in _AXES.items() if getattr(grid, axis)}
    for name in [*passed, *axes]:
        if name in passed and name in _SET_BY_THE_GRID | axes:
            raise UserError(f"{name} is set by the grid. Use {(_SET_BY_THE_GRID | axes)[name]} alone.")
        if name in usable:
            continue
        if name in _MAZE_FLAGS or any(name in flags_of(kind) for kind in AGENTS.values()):
            raise UserError(f"{axes.get(name, name)} applies to none of these agents and environments. Leave it out.")
        raise unknown_flag(name, usable | set(flags_of(Grid)), "See `jaxgcrl compare --help`.")
