"""From the settings of `jaxgcrl compare` to its runs."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..agents.registry import find_agent
from ..envs.built_in import BUILT_IN_ENVS
from ..envs.registry import EnvSpec, check_name, is_maze
from ..errors import UserError, flag
from ..settings.configuration import Build, Configuration
from ..settings.fields import fields_of
from ..settings.merge import file_safe, resolve
from ..settings.run import Choice, RunSettings
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..training.algorithm import ceil_div
from ..upstream import own_agents
from .job import Job

AXES = {"depths": "depth", "dwells": "dwell", "maze_size_scalings": "maze_size_scaling"}
"""Each axis of the grid, and the setting that it varies."""
_SET_BY_THE_GRID = {"agent": "agents", "env": "envs", "seed": "seeds", "run_dir": "out"}
_FOR_MAZES = {"maze_size_scaling", "maze_file", "eval_maze_file"}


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
            find_agent(agent)


@dataclass(frozen=True)
class PlannedRun:
    job: Job
    configuration: Configuration
    build: Build

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.configuration.run.folder)

    def status(self) -> str:
        """new, unfinished or finished. Refuses a folder that holds a run with other settings."""
        if not self.folder.config_file.exists():
            return "new"
        envs = self.configuration.make_envs(self.build)
        configuration = self.configuration.for_env(envs[0])
        stored = configuration.check_continues(self.folder, configuration.to_config(*envs))
        as_long = stored["total_env_steps"] == self.configuration.run.total_env_steps
        return "finished" if as_long and self.folder.is_finished() else "unfinished"


def plan(grid: Grid, given: Config, processes: int) -> list[PlannedRun]:
    """The runs, first seed first, so that a grid cut short still compares everything.

    Each of the `given` settings goes to the runs that have it.
    """
    _refuse_unused(grid, given)
    runs: dict[str, PlannedRun] = {}
    # Each environment is built once, for all seeds and agents.
    build, earlier = functools.cache(EnvSpec.build), _earlier_runs(grid.out)
    for seed, env, agent in itertools.product(grid.seeds, grid.envs, grid.agents):
        usable = _settings_for(agent, env, given)
        for point in _points(grid, usable):
            parts = [f"{file_safe(env)}/{file_safe(agent)}", *(f"{axis}{value:g}" for axis, value in point), f"s{seed}"]
            name, settings = "_".join(parts), {name: value for name, value in given.items() if name in usable}
            settings |= {"agent": agent, "env": env, "seed": seed, "run_dir": grid.out / name, **dict(point)}
            settings = _as_earlier(name, settings, earlier) | settings
            if settings.get("checkpoint_logdir"):
                settings["checkpoint_logdir"] = Path(settings["checkpoint_logdir"], name)
            if processes > 1:
                settings |= {"num_processes": processes, "coordinator": "set-by-each-job"}
            configuration = _checked(settings, build)
            if name in runs and runs[name].configuration != configuration:
                raise UserError(f"two different runs would share the folder {name}. Rename one environment or agent.")
            arguments = tuple(f"{flag(setting)}={value}" for setting, value in settings.items())
            log = grid.out / "logs" / f"{name}.log"
            job = Job(name, arguments, log, configuration.run.devices, configuration.is_resumable)
            runs[name] = PlannedRun(job, configuration, build)
    return list(runs.values())


def _earlier_runs(out: Path) -> dict[Path, Config]:
    return {file.parent: RunFolder(file.parent).config() for file in sorted(out.glob("*/*_s[0-9]*/config.json"))}


def _as_earlier(name: str, settings: Config, earlier: dict[Path, Config]) -> Config:
    """A new seed takes the settings of the seeds beside it. Any other new run takes the grid's preset."""
    if settings["run_dir"] in earlier or "config" in settings:
        return {}
    for folder, config in earlier.items():
        is_beside = str(folder).rpartition("_s")[0] == str(settings["run_dir"]).rpartition("_s")[0]
        if is_beside and all(settings.get(key, config[key]) == config[key] for key in ("agent", "env", "preset")):
            return {"config": folder, "exp_name": config["exp_name"]}
    presets = sorted({config["preset"] for config in earlier.values()})
    if len(presets) > 1 and "preset" not in settings:
        raise UserError(f"this grid has runs under {' and '.join(presets)}. Give the --preset of {name}.")
    return {"preset": presets[0]} if presets else {}


def _checked(settings: Config, build: Build) -> Configuration:
    """As `train` will resolve them, with the mistakes that can be found without compiling."""
    configuration = resolve(settings, build)
    for spec in (configuration.training, configuration.evaluation):
        check_name(spec.name, spec.backend, spec.maze)
    run, agent = configuration.run, configuration.agent
    if configuration.is_resumable:
        agent.check(
            ceil_div(min(run.episode_length, run.train_episode_length or run.episode_length), run.action_repeat)
        )
    else:
        own_agents.check_settings(agent, run)
    return configuration


def _points(grid: Grid, usable: set[str]) -> Iterator[tuple[tuple[str, Any], ...]]:
    used = {setting: getattr(grid, axis) for axis, setting in AXES.items() if setting in usable}
    return itertools.product(*([(setting, value) for value in values] for setting, values in used.items() if values))


def _settings_for(agent: str, env: str, given: Config) -> set[str]:
    names = {name for kind in (Choice, RunSettings, find_agent(agent)) for name in fields_of(kind)}
    envs = {env, given.get("eval_env") or env}
    names -= set() if any(map(is_maze, envs)) else _FOR_MAZES
    return names - {"env_args"} if envs <= set(BUILT_IN_ENVS) else names


def _refuse_unused(grid: Grid, given: Config) -> None:
    usable = set().union(*(_settings_for(agent, env, given) for agent in grid.agents for env in grid.envs))
    axes = {setting: axis for axis, setting in AXES.items() if getattr(grid, axis)}
    for name in [*given, *axes]:
        if name in given and name in _SET_BY_THE_GRID | axes:
            raise UserError(f"{flag(name)} is set by the grid. Use {flag((_SET_BY_THE_GRID | axes)[name])} alone.")
        if name not in usable:
            raise UserError(
                f"{flag(axes.get(name, name))} applies to none of these agents and environments. Leave it out."
            )
