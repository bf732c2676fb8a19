"""A study: runs, in groups that differ by seed alone, with names that tell the groups apart."""

import functools
import json
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..envs.built_in import BUILT_IN_ENVS
from ..grouping import bunch
from ..settings.merge import default_name
from ..store.migrations import Config
from ..training.algorithm import Metrics
from ..training.evaluation import Arrivals
from ..user_code import distinct_names, short_name

GRID_FILE = "grid.json"
SUCCESS_RATE, GOAL_OCCUPANCY = "eval/episode_success_any", "eval/episode_success"
EXIT, COMMON_EXIT = "eval/exit_probability", "eval/exit_probability_at_dwell_1"
BOUND, TIGHT_BOUND = "eval/occupancy_bound", "eval/tight_occupancy_bound"
ARRIVAL_TIME, WITHIN = "eval/median_arrival_time", "eval/arrival_within_"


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
PLACE = ("env", "eval_env", "env_args", "maze_size_scaling", "maze", "eval_maze", "env_version")
_TASK_SETTINGS = (*PLACE, "episode_length", "backend", "task")
_SHORT_NAMES = {"maze_size_scaling": "scale", "total_env_steps": "steps", "dwell": "k", "env_version": "version"}


@dataclass(frozen=True, eq=False)
class Run:
    name: str
    config: Config
    rows: list[Metrics]
    arrivals: Arrivals | None = None
    """Of its last evaluation."""

    @property
    def step(self) -> int:
        return self.rows[-1]["step"] if self.rows else 0

    @property
    def is_finished(self) -> bool:
        return self.step >= self.config["planned_steps"]

    @property
    def has_failed(self) -> bool:
        return bool(self.config.get("failure")) and not self.is_finished

    @property
    def seeds_together(self) -> int:
        """Under --vmap-seeds, the seeds that shared its training time."""
        return max((row.get("training/seeds_together", 1) for row in self.rows), default=1)

    def series(self, metric: str) -> np.ndarray:
        """NaN where the metric is missing."""
        return np.array([row.get(metric) for row in self.rows], dtype=float)

    def final(self, metric: str, last: int) -> float:
        """A seed that failed stays at its last score. If it had none, it reached no goal."""
        if not self.rows:
            return np.inf if metric == ARRIVAL_TIME else 0.0 if direction_of(metric) > 0 else np.nan
        return float(self.series(metric)[-1 if self.has_failed else -last :].mean())


@dataclass(frozen=True, eq=False)
class Group:
    settings: Config
    runs: list[Run]
    last: int = 1
    """The number of a run's last evaluations that its score is the mean of."""

    @functools.cached_property
    def finished(self) -> list[Run]:
        """The runs that count, which are those that have ended, well or not."""
        return [run for run in self.runs if run.is_finished or run.has_failed]

    @property
    def failed(self) -> list[Run]:
        return [run for run in self.runs if run.has_failed]

    @property
    def unfinished(self) -> list[Run]:
        return [run for run in self.runs if run not in self.finished]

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
        """One for each finished run, and NaN where it has no such score."""
        return np.array([run.final(metric, self.last) for run in self.finished])

    def scores(self, metric: str) -> np.ndarray:
        """Those that there are. Every estimate and test takes these."""
        finals = self.finals(metric)
        return finals[~np.isnan(finals)]

    def task_key(self, without: str = "") -> str:
        return as_key({name: self.settings.get(name) for name in _TASK_SETTINGS if name not in moving_with(without)})

    def place_key(self) -> str:
        return as_key([self.settings.get(name) for name in PLACE])


class Study:
    """The groups under a folder, with names that tell any two of them apart."""

    def __init__(self, groups: list[Group], notes: list[str], labels: Mapping[str, str]) -> None:
        """`labels` has the names that the user wants in place of ours."""
        self.groups, self.notes, self._labels = sorted(groups, key=_order), notes, labels
        self._names = distinct_names(group.settings[name] or "" for group in groups for name in ("env", "eval_env"))
        # A setting is named only if it varies among groups that would otherwise be confused.
        self._in_titles = _varying(bunch(groups, lambda group: group.settings["env"]), _TASK_SETTINGS)
        if not _varying(bunch(groups, lambda group: group.task_key("env_version")), ["env_version"]):
            self._in_titles = [name for name in self._in_titles if name != "env_version"]
        rivals = bunch(groups, lambda group: (group.task_key(), group.agent))
        # An --exp-name stands for all the settings in which its runs differ from those of other names.
        self._shows_names = any(len({group.name for group in alike}) > 1 for alike in rivals)
        namesakes = [same for alike in rivals for same in bunch(alike, lambda group: group.name)]
        self._in_labels = _varying(namesakes, sorted({name for group in groups for name in group.settings} - {"code"}))
        # Shown only where nothing else tells two groups apart.
        twins = bunch(groups, lambda group: as_key(group.settings | {"code": None}))
        self._in_labels += _varying(twins, ["code"])

    @property
    def score(self) -> str:
        last = self.groups[0].last
        return "the last evaluation" if last == 1 else f"the mean of the last {last} evaluations"

    def names_of(self, group: Group) -> list[str]:
        """What a user may call its agent, from the most particular."""
        agent = group.settings["agent"]
        return [self._own_label(group, group.agent), group.agent, agent, short_name(agent)]

    def heading(self, metric: str) -> str:
        name, usual = next(
            ((name, score.heading) for name, score in SCORES.items() if score.metric == metric), (metric, metric)
        )
        usual = f"P(arrival within {metric.removeprefix(WITHIN)} steps)" if metric.startswith(WITHIN) else usual
        return self._renamed(usual, name, metric)

    def _renamed(self, name: str, *others: str) -> str:
        return next((self._labels[each] for each in (name, *others) if each in self._labels), name)

    def varying(self) -> list[str]:
        """The settings that differ between groups which have them."""
        names = sorted({name for group in self.groups for name in group.settings})
        return [name for name in names if _varying([[g for g in self.groups if name in g.settings]], [name])]

    def title(self, group: Group, without: str = "") -> str:
        settings = group.settings
        named = {*self._in_titles, "maze_size_scaling"} if group.is_rescaled else self._in_titles
        shown = [name for name in _TASK_SETTINGS if name in named and name not in (without, "eval_env")]
        envs = filter(None, map(settings.get, ("env", "eval_env")))
        place = " → ".join(self._renamed(self._names[env], env, short_name(env)) for env in envs)
        return self._renamed(
            ", ".join([place, *(_describe(name, settings[name]) for name in shown if settings.get(name))])
        )

    def label(self, group: Group, without: str = "") -> str:
        whole, *names = self.names_of(group)
        return self._labels.get(whole if not without else "") or self._own_label(group, self._renamed(*names), without)

    def _own_label(self, group: Group, agent: str, without: str = "") -> str:
        settings, config = group.settings, group.runs[0].config
        stored = {*config, *(config.get("retired") or ())} - {without, "retired"}
        shown = [_describe(name, settings.get(name)) for name in self._in_labels if name in stored]
        start = "pretrained" if settings["init_from"] else ""
        return ", ".join(filter(None, [agent, start, group.name if self._shows_names else "", *shown]))


def moving_with(setting: str) -> set[str]:
    """It, and what by default changes with it."""
    return {setting, *{"horizon": ["num_bins"], "env_args": ["env_version"]}.get(setting, [])}


def limits_of(metric: str) -> tuple[float, float]:
    if not direction_of(metric):
        return -np.inf, np.inf
    return 0.0, 1.0 if metric in (SUCCESS_RATE, EXIT, COMMON_EXIT) or metric.startswith(WITHIN) else np.inf


def direction_of(metric: str) -> int:
    """1 if more is better, −1 if less is, and 0 if we cannot know."""
    if metric in (SUCCESS_RATE, GOAL_OCCUPANCY, BOUND, TIGHT_BOUND) or metric.startswith(WITHIN):
        return 1
    return -1 if metric in (EXIT, COMMON_EXIT, ARRIVAL_TIME, "eval/termination_rate") else 0


def as_key(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


def _order(group: Group) -> tuple[Any, ...]:
    settings = group.settings
    scale, depth, dwell = (settings.get(name) or 0 for name in ("maze_size_scaling", "depth", "dwell"))
    return settings["env"], scale, group.task_key(), group.is_baseline, group.agent, group.name, depth, dwell


def _varying(bunches: list[list[Group]], names: Iterable[str]) -> list[str]:
    return [
        name for name in names if any(len({as_key(g.settings.get(name)) for g in groups}) > 1 for groups in bunches)
    ]


def _describe(name: str, value: Any) -> str:
    if isinstance(value, list | dict):
        value = f"{zlib.crc32(as_key(value).encode()):08x}"
    elif isinstance(value, float):
        value = f"{value:.10g}"
    return f"{_SHORT_NAMES.get(name, name)} {value}"
