"""From the settings of `jaxgcrl compare` to its runs."""

import contextlib
import functools
import itertools
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..agents.actor_critic import ActorCritic
from ..agents.registry import BUILT_IN_AGENTS, find_agent
from ..envs.built_in import BUILT_IN_ENVS
from ..envs.registry import EnvSpec, check_name, is_maze
from ..errors import UserError, flag
from ..settings.configuration import Build, Configuration
from ..settings.fields import canonical, fields_of, json_object, typed, unknown_setting
from ..settings.merge import check_code_is_trusted, file_safe, resolve, with_config_file
from ..settings.run import BOOKKEEPING, Choice, RunSettings
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..training.algorithm import ceil_div
from ..upstream import own_agents
from ..user_code import distinct_names, in_its_own_case, short_name
from .batches import PlannedRun
from .grid_flags import RUNS, SET_BY_THE_GRID, earlier_flags
from .job import Job

AXES = {"depths": "depth", "dwells": "dwell", "maze_size_scalings": "maze_size_scaling"}
"""The axes that have a flag of their own, and the setting that each varies."""
_FOR_MAZES = {"maze_size_scaling", "maze_file", "eval_maze_file"}

Point = tuple[tuple[str, Any], ...]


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
    sweep: tuple[str, ...] = ()
    """Axes for any other settings, as in --sweep critic-lr=1e-3,3e-4 chunk=1,2."""

    def __post_init__(self) -> None:
        for name in ("envs", "agents", "seeds"):
            if not getattr(self, name):
                raise UserError(f"{flag(name)} needs at least one value.")
        for name, built_in in (("agents", BUILT_IN_AGENTS), ("envs", BUILT_IN_ENVS)):
            vars(self)[name] = tuple(in_its_own_case(each, built_in) for each in getattr(self, name))
        for agent in self.agents:
            find_agent(agent)

    def axes(self) -> dict[str, tuple[Any, ...]]:
        """The values of each setting that varies, in an order that does not depend on the command's."""
        axes = {setting: getattr(self, axis) for axis, setting in AXES.items() if getattr(self, axis)}
        for name, values in map(self._swept, self.sweep):
            if name in axes:
                raise UserError(f"{flag(name)} has two axes. Give all its values in one.")
            axes[name] = values
        return {name: axes[name] for name in [*AXES.values(), *sorted(axes)] if name in axes}

    def _swept(self, axis: str) -> tuple[str, tuple[Any, ...]]:
        spelling, _, text = axis.partition("=")
        (name,) = canonical({spelling: None})
        values = _json_objects(text) if name == "env_args" and text.strip() else text.split(",")
        if not all(value.strip() for value in values):
            raise UserError(f"--sweep takes a setting and its values, as in critic-lr=1e-3,3e-4, and not {axis!r}.")
        kinds = (Choice, RunSettings, *map(find_agent, self.agents))
        fields = {name: field for kind in kinds for name, field in fields_of(kind).items()}
        if name not in fields:
            raise unknown_setting(name, fields, "It is in --sweep.", as_flag=True)
        if name in SET_BY_THE_GRID:
            raise UserError(f"{flag(name)} is set by the grid. Use {flag(SET_BY_THE_GRID[name])}, not --sweep.")
        if name in BOOKKEEPING - {"preset", "maze_file", "eval_maze_file"}:
            raise UserError(f"{flag(name)} cannot change a result, so there is nothing to sweep.")
        return name, tuple(typed(name, value.strip(), fields[name].kind) for value in values)


def _json_objects(text: str) -> list[str]:
    """Each with its keys in order, so that one value is one run."""
    try:
        return [json_object("env_args", value) or "{}" for value in json.loads(f"[{text}]")]
    except json.JSONDecodeError as error:
        raise UserError(f"--sweep env-args takes JSON objects with commas between them: {error.msg}.") from error


def plan(grid: Grid, given: Config, processes: int) -> list[PlannedRun]:
    """The runs, first seed first, so that a grid cut short still compares everything.

    Each of the `given` settings goes to the runs that have it.
    """
    axes, runs = grid.axes(), dict[str, PlannedRun]()
    _refuse_unused(grid, given, axes)
    # Each environment is built once, for all seeds and agents.
    build, earlier = functools.cache(EnvSpec.build), _earlier_runs(grid.out)
    given = given | ({"num_processes": processes, "coordinator": "set-by-each-job"} if processes > 1 else {})
    inherited = {name: value for name, value in earlier_flags(grid.out, given).items() if name not in axes}
    names = {
        name: file_safe(short.replace("/", "_")) for name, short in distinct_names(grid.envs + grid.agents).items()
    }
    for seed, env, agent in itertools.product(grid.seeds, grid.envs, grid.agents):
        usable = _settings_for(agent, env, inherited | given)
        own, usual = ({name: value for name, value in each.items() if name in usable} for each in (given, inherited))
        for point in _points(axes, usable):
            parts = [f"{names[env]}/{names[agent]}", *(axis + _in_a_name(value) for axis, value in point)]
            settings = own | {"agent": agent, "env": env, "seed": seed, **dict(point)}
            name = "_".join([*parts, f"s{seed}"])
            settings = _for_a_new_run(grid, name, settings, usual, earlier, build) | settings
            run = _planned(grid.out, name, settings, build)
            run = _begun_elsewhere(run, grid.out, settings, earlier) or run
            if runs.setdefault(run.job.name, run).configuration != run.configuration:
                raise UserError(
                    f"two different runs would share the folder {run.job.name}. Rename one environment, agent or file."
                )
    return list(runs.values())


def _planned(out: Path, name: str, settings: Config, build: Build) -> PlannedRun:
    settings = settings | {"run_dir": out / name}
    if snapshots := with_config_file(settings).get("checkpoint_logdir"):
        settings["checkpoint_logdir"] = Path(snapshots, name)
    configuration = _checked(settings, build)
    arguments = tuple(f"{flag(setting)}={value}" for setting, value in settings.items())
    job = Job(name, arguments, out / "logs" / f"{name}.log", configuration.run.devices, configuration.is_resumable)
    return PlannedRun(job, configuration, build)


def _begun_elsewhere(run: PlannedRun, out: Path, settings: Config, earlier: dict[Path, Config]) -> PlannedRun | None:
    """The same run under the name that it had before the grid gained an axis, or lost one."""
    if run.folder.config_file.exists():
        return None
    alike = {"seed": settings["seed"], "total_env_steps": run.configuration.run.total_env_steps}
    for folder, config in earlier.items():
        if alike.items() <= config.items() and _has_same_names(settings, config):
            with contextlib.suppress(UserError):
                if run.stored_in(RunFolder(folder)):
                    return _planned(out, folder.relative_to(out).as_posix(), settings, run.build)
    return None


def _in_a_name(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) and float(f"{value:g}") == value else file_safe(str(value))


def _earlier_runs(out: Path) -> dict[Path, Config]:
    return {file.parent: RunFolder(file.parent).config() for file in sorted(out.glob(RUNS))}


def _has_same_names(settings: Config, config: Config) -> bool:
    return all(short_name(settings[name]) == short_name(config[name]) for name in ("agent", "env"))


def _for_a_new_run(
    grid: Grid, name: str, settings: Config, usual: Config, earlier: dict[Path, Config], build: Build
) -> Config:
    """A new seed takes the settings of the seeds beside it. Any other new run takes the grid's earlier flags."""
    path = grid.out / name
    if path in earlier or "config" in settings:
        return {}
    for folder, config in earlier.items():
        is_beside = str(folder).rpartition("_s")[0] == str(path).rpartition("_s")[0]
        if is_beside and _has_same_names(settings, config) and settings.get("preset") in (None, config["preset"]):
            saving = {
                key: value
                for key, value in usual.items()
                if key in BOOKKEEPING - {"preset", "maze_file", "eval_maze_file"}
            }
            rates = {"anneal_steps": config["anneal_steps"]} if config.get("anneal_steps") else {}
            return saving | rates | {"config": folder, "exp_name": config["exp_name"]}
    presets = sorted({config["preset"] for config in earlier.values()})
    if len(presets) > 1 and "preset" not in settings:
        raise UserError(f"this grid has runs under {' and '.join(presets)}. Give the --preset of {name}.")
    usual = ({"preset": presets[0]} if presets else {}) | usual
    check_code_is_trusted(usual, settings, grid.out)
    ours = [agent for agent in grid.agents if issubclass(find_agent(agent), ActorCritic)]
    if ours and settings["agent"] not in ours:
        # JaxGCRL's agents have a length of their own, and agents are ranked only at equal steps.
        shared = {
            key: value for key, value in (usual | settings).items() if key in fields_of(RunSettings) | fields_of(Choice)
        }
        rival = resolve(shared | {"agent": ours[0], "run_dir": path}, build)
        return {"total_env_steps": rival.run.total_env_steps} | usual
    return usual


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


def _points(axes: dict[str, tuple[Any, ...]], usable: set[str]) -> Iterator[Point]:
    return itertools.product(*([(name, value) for value in values] for name, values in axes.items() if name in usable))


def _settings_for(agent: str, env: str, given: Config) -> set[str]:
    names = {name for kind in (Choice, RunSettings, find_agent(agent)) for name in fields_of(kind)}
    envs = {env, given.get("eval_env") or env}
    names -= set() if any(map(is_maze, envs)) else _FOR_MAZES
    return names - {"env_args"} if envs <= set(BUILT_IN_ENVS) else names


def _refuse_unused(grid: Grid, given: Config, swept: Iterable[str]) -> None:
    usable = set().union(*(_settings_for(agent, env, given) for agent in grid.agents for env in grid.envs))
    axes = dict.fromkeys(swept, "sweep") | {setting: axis for axis, setting in AXES.items() if getattr(grid, axis)}
    for name in [*given, *axes]:
        if name in given and name in SET_BY_THE_GRID | axes:
            raise UserError(f"{flag(name)} is set by the grid. Use {flag((SET_BY_THE_GRID | axes)[name])} alone.")
        if name not in usable:
            unused = flag(name if axes.get(name, "sweep") == "sweep" else axes[name])
            raise UserError(f"{unused} applies to none of these agents and environments. Leave it out.")
