"""Finds the runs under a folder, and sorts them into groups that differ by seed alone."""

import json
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..agents.registry import BUILT_IN_AGENTS
from ..envs.built_in import BUILT_IN_ENVS
from ..errors import UserError
from ..settings.fields import defaults_of
from ..settings.merge import default_name
from ..settings.run import BOOKKEEPING, RECORDS, RunSettings
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..training.algorithm import Metrics
from ..user_code import short_name

GRID_FILE = "grid.json"
SUCCESS_RATE, GOAL_OCCUPANCY = "eval/episode_success_any", "eval/episode_success"
EXIT, COMMON_EXIT = "eval/exit_probability", "eval/exit_probability_at_dwell_1"
BOUND, TIGHT_BOUND = "eval/occupancy_bound", "eval/tight_occupancy_bound"


class Score(NamedTuple):
    metric: str
    heading: str
    digits: int


SCORES = {
    "success_rate": Score(SUCCESS_RATE, "success rate", 2),
    "goal_occupancy": Score(GOAL_OCCUPANCY, "goal occupancy", 1),
    "exit_probability": Score(EXIT, "exit probability", 2),
    "exit_probability_at_dwell_1": Score(COMMON_EXIT, "exit probability at k = 1", 2),
    "occupancy_bound": Score(BOUND, "bound", 1),
    "tight_occupancy_bound": Score(TIGHT_BOUND, "tight bound", 1),
}
MAIN_SCORES = ("success_rate", "goal_occupancy")

# Runs are scored on the same scale, and so share a panel, only if these agree.
_PLACE = ("env", "eval_env", "env_args", "maze_size_scaling", "maze", "eval_maze", "env_object", "eval_env_object")
_TASK_SETTINGS = (*_PLACE, "episode_length", "action_repeat", "backend", "task")
_SHORT_NAMES = {"maze_size_scaling": "scale", "total_env_steps": "steps", "dwell": "k", "env_object": "object"}

Item = TypeVar("Item")


@dataclass(frozen=True)
class Run:
    name: str
    config: Config
    rows: list[Metrics]

    @property
    def step(self) -> int:
        return self.rows[-1]["step"] if self.rows else 0

    @property
    def is_finished(self) -> bool:
        return self.step >= self.config["planned_steps"]

    def series(self, metric: str) -> np.ndarray:
        """NaN where the metric is missing."""
        return np.array([row.get(metric) for row in self.rows], dtype=float)


@dataclass(frozen=True, eq=False)
class Group:
    settings: Config
    runs: list[Run]

    @property
    def finished(self) -> list[Run]:
        """With a final score: an evaluation in which every episode became non-finite has none."""
        return [run for run in self.runs if run.is_finished and np.isfinite(run.series(GOAL_OCCUPANCY)[-1])]

    @property
    def unfinished(self) -> list[Run]:
        return [run for run in self.runs if not run.is_finished]

    @property
    def name(self) -> str:
        """The --exp-name that the user gave to all of these runs, if there is one."""
        names = {run.config.get("exp_name") for run in self.runs}
        usual = default_name(str(self.settings["agent"]), self.settings["env"])
        return str(*names) if len(names) == 1 and not names & {usual, None} else ""

    @property
    def agent(self) -> str:
        """Its title, with a + if any extension is on."""
        return str(self.runs[0].config.get("title", self.settings["agent"]))

    @property
    def is_baseline(self) -> bool:
        return bool(self.runs[0].config.get("is_baseline"))

    @property
    def is_rescaled(self) -> bool:
        """Whether it is in a built-in maze at another scale than the one that the environment's name implies."""
        entry = BUILT_IN_ENVS.get(self.settings["env"])
        return entry is not None and self.settings.get("maze_size_scaling") not in (None, entry.scale)

    def finals(self, metric: str) -> np.ndarray:
        return np.array([run.series(metric)[-1] for run in self.finished])

    def task_key(self, without: str = "") -> str:
        return _key({name: self.settings.get(name) for name in _TASK_SETTINGS if name != without})


class Study:
    """The groups under a folder, with names that tell any two of them apart."""

    def __init__(self, groups: list[Group], notes: list[str]) -> None:
        self.groups, self.notes = sorted(groups, key=_order), notes
        # A setting is named only if it varies among groups that would otherwise be confused.
        self._in_titles = _varying(bunch(groups, lambda group: group.settings["env"]), _TASK_SETTINGS)
        rivals = bunch(groups, lambda group: (group.task_key(), group.agent))
        # An --exp-name stands for all the settings in which its runs differ from those of other names.
        self._shows_names = any(len({group.name for group in alike}) > 1 for alike in rivals)
        namesakes = [same for alike in rivals for same in bunch(alike, lambda group: group.name)]
        self._in_labels = _varying(namesakes, sorted({name for group in groups for name in group.settings} - {"code"}))
        # Shown only where nothing else tells two groups apart.
        twins = bunch(groups, lambda group: _key(group.settings | {"code": None}))
        self._in_labels += _varying(twins, ["code"])

    def varying(self) -> list[str]:
        """The settings that differ between groups which have them."""
        names = sorted({name for group in self.groups for name in group.settings})
        return [name for name in names if _varying([[g for g in self.groups if name in g.settings]], [name])]

    def title(self, group: Group, without: str = "") -> str:
        settings = group.settings
        named = {*self._in_titles, "maze_size_scaling"} if group.is_rescaled else self._in_titles
        shown = [name for name in _TASK_SETTINGS if name in named and name not in (without, "eval_env")]
        place = " → ".join(short_name(settings[name]) for name in ("env", "eval_env") if settings.get(name))
        return ", ".join([place, *(_describe(name, settings[name]) for name in shown if settings.get(name))])

    def label(self, group: Group, without: str = "") -> str:
        settings, stored = group.settings, group.runs[0].config
        shown = [_describe(name, settings[name]) for name in self._in_labels if name in stored and name != without]
        start = "pretrained" if settings["init_from"] else ""
        return ", ".join(filter(None, [group.agent, start, group.name if self._shows_names else "", *shown]))


def limits_of(metric: str) -> tuple[float, float]:
    return 0.0, 1.0 if metric in (SUCCESS_RATE, EXIT, COMMON_EXIT) else np.inf


def read_study(folder: Path) -> Study:
    runs, notes = [], []
    for config_file in sorted(folder.rglob("config.json")):
        run_folder, name = RunFolder(config_file.parent), config_file.parent.relative_to(folder).as_posix()
        try:
            runs.append(Run(name, _checked(run_folder.config()), run_folder.rows()))
        except UserError as error:
            notes.append(f"Left out: {error}")
    if not runs:
        raise UserError(
            f"found no run under {folder}. {notes[0] if notes else 'A run is a folder with a config.json.'}"
        )
    groups = []
    for alike in (
        part for same in bunch(runs, lambda run: _key(_settings(run.config))) for part in _by_code(same, notes)
    ):
        by_seed = bunch(sorted(alike, key=lambda run: (run.config["seed"], -run.step)), lambda run: run.config["seed"])
        groups.append(
            Group(_settings(alike[0].config) | {"code": alike[0].config["code"]}, [first for first, *_ in by_seed])
        )
        notes += [
            f"Left out: {twin.name} repeats the seed of {first.name}." for first, *rest in by_seed for twin in rest
        ]
    return Study(groups, [*_progress_notes(folder, groups), *notes])


def _by_code(runs: list[Run], notes: list[str]) -> list[list[Run]]:
    """Parts the runs wherever a file of their agent or environment was edited between them."""

    def differing(one: Run, other: Run) -> list[str]:
        return [
            name
            for name, checksum in one.config["code"].items()
            if other.config["code"].get(name, checksum) != checksum
        ]

    parts: list[list[Run]] = []
    for run in runs:
        same = next((part for part in parts if not any(differing(run, other) for other in part)), None)
        if same is None and parts:
            files = " and the ".join(differing(run, parts[0][0])) or "code"
            notes.append(f"Kept apart: the {files} changed between {parts[0][0].name} and {run.name}.")
        if same is None:
            parts.append(same := [])
        same.append(run)
    return parts


def bunch(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    """The items that share a key, in the order in which they came."""
    bunches = defaultdict(list)
    for item in items:
        bunches[key(item)].append(item)
    return list(bunches.values())


def _checked(config: Config) -> Config:
    missing = {"agent", "env", "seed", "total_env_steps", "planned_steps"} - set(config)
    if missing:
        raise UserError(f"a config.json lacks {', '.join(sorted(missing))}.")
    return {"code": {}} | config


def _progress_notes(folder: Path, groups: list[Group]) -> list[str]:
    notes = []
    for group in groups:
        for run in group.runs:
            if not run.is_finished:
                notes.append(f"Unfinished: {run.name}, at step {run.step:,} of {run.config['planned_steps']:,}.")
            elif run not in group.finished:
                notes.append(f"Left out: every episode of the last evaluation of {run.name} became non-finite.")
            if run.config.get("init_from"):
                steps = f" for {run.config['pretrained_steps']:,} steps" if run.config.get("pretrained_steps") else ""
                notes.append(f"Pretrained{steps}, which are not counted: {run.name}, from {run.config['init_from']}.")
            if run.rows and (lost := run.rows[-1].get("training/blowups")):
                notes.append(f"{lost:,} training episodes of {run.name} became non-finite and were dropped.")
    try:
        planned = json.loads((folder / GRID_FILE).read_bytes())
    except (OSError, ValueError):
        planned = []
    return notes + [f"Not started: {name}." for name in planned if not (folder / str(name) / "config.json").exists()]


def _settings(config: Config) -> Config:
    """A setting that is newer than a run has its default there."""
    kinds = [RunSettings, *([BUILT_IN_AGENTS[config["agent"]]] if config["agent"] in BUILT_IN_AGENTS else [])]
    config = dict.fromkeys(_PLACE) | defaults_of(*kinds) | config
    return {name: value for name, value in config.items() if name not in BOOKKEEPING | RECORDS | {"seed"}}


def _key(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _order(group: Group) -> tuple[Any, ...]:
    settings = group.settings
    scale, depth, dwell = (settings.get(name) or 0 for name in ("maze_size_scaling", "depth", "dwell"))
    return settings["env"], scale, group.task_key(), group.is_baseline, group.agent, group.name, depth, dwell


def _varying(bunches: list[list[Group]], names: Iterable[str]) -> list[str]:
    return [name for name in names if any(len({_key(g.settings.get(name)) for g in groups}) > 1 for groups in bunches)]


def _describe(name: str, value: Any) -> str:
    if isinstance(value, list | dict):
        value = f"{zlib.crc32(_key(value).encode()):08x}"
    elif isinstance(value, float):
        value = f"{value:.10g}"
    return f"{_SHORT_NAMES.get(name, name)} {value}"
