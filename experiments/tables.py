"""Writes the manual's tables of results and of presets, from experiments/results/ and from the source.

python experiments/tables.py

A page asks for one with `<!-- table: scores big_maze -->` and `<!-- end -->`. A test fails if one is out of date.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxgcrl_srl import SRL
from jaxgcrl_srl.envs.built_in import BUILT_IN_ENVS
from jaxgcrl_srl.errors import flag
from jaxgcrl_srl.grouping import bunch
from jaxgcrl_srl.reports.reading import read_study
from jaxgcrl_srl.reports.runs import GOAL_OCCUPANCY, SCORES, SUCCESS_RATE, Run
from jaxgcrl_srl.reports.statistics import probability_of_improvement
from jaxgcrl_srl.settings.fields import defaults_of
from jaxgcrl_srl.settings.run import RunSettings

_ROOT = Path(__file__).parents[1]
_RESULTS = _ROOT / "experiments" / "results"
_MARKED = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
_PRESETS = ("paper", "small", "cpu", "smoke")
Rows = Iterable[Sequence[Any]]


def scores(*folders: str) -> Rows:
    """A row for each task and variant, with every seed."""
    yield "task", "steps", "minutes", "seeds", "GO by seed", "mean GO ± SD", "SR by seed"
    groups = [runs for folder in folders for runs in _groups(folder)]
    for runs in sorted(groups, key=lambda runs: (runs[0].config["env"], runs[0].config["maze_size_scaling"] or 0)):
        occupancy, seeds = _last(runs, GOAL_OCCUPANCY), _listed((run.config["seed"] for run in runs), 0)
        rates, steps = _listed(_last(runs, SUCCESS_RATE), 2), f"{runs[0].step / 1e6:.2g}M"
        yield _name(runs[0]), steps, _minutes(runs), seeds, _listed(occupancy, 0), _mean(occupancy, 0), rates


def dwell(folder: str) -> Rows:
    yield "k", "GO by seed", *(score.heading for score in SCORES.values())
    for runs in sorted(_groups(folder), key=lambda runs: runs[0].config["dwell"]):
        means = (f"{_last(runs, score.metric).mean():.{2 * (score.digits == 2)}f}" for score in SCORES.values())
        yield runs[0].config["dwell"], _listed(_last(runs, GOAL_OCCUPANCY), 0), *means


def race(folder: str, axis: str) -> Rows:
    """An agent and its baseline at each value of a setting, with the exact test of each score."""
    yield axis.replace("maze_size_scaling", "scale"), "agent", "minutes", "GO by seed", "GO ± SD", "p", "SR ± SD", "p"
    groups = sorted(_groups(folder), key=lambda runs: runs[0].config[axis])
    for pair in bunch(groups, lambda runs: runs[0].config[axis]):
        tests = [_p_value(pair, metric) for metric in (GOAL_OCCUPANCY, SUCCESS_RATE)]
        for runs, (of_occupancy, of_success) in zip(pair, (tests, ["", ""]), strict=True):
            config, occupancy, success = runs[0].config, _last(runs, GOAL_OCCUPANCY), _last(runs, SUCCESS_RATE)
            means = _mean(occupancy, 0), of_occupancy, _mean(success, 2), of_success
            yield _shown(config[axis]), config["title"], _minutes(runs), _listed(occupancy, 0), *means


def trials(folder: str, agent: str, last: str) -> Rows:
    """An agent's single runs, best first by their last few evaluations, with the settings in which they differ."""
    study = read_study(_RESULTS / folder)
    runs = [group.finished[0] for group in study.groups if group.finished and group.settings["agent"] == agent]
    names = [name for name in study.varying() if len({str(run.config.get(name)) for run in runs}) > 1]
    scored = [(run.series(GOAL_OCCUPANCY)[-int(last) :].mean(), run) for run in runs]
    titles = sorted({run.config["title"] for run in runs})
    yield *(f"`{flag(name)}`" for name in names), f"GO of {' or '.join(titles)}"
    for score, run in sorted(scored, key=lambda trial: -trial[0]):
        yield *(_shown(run.config[name]) for name in names), f"{score:.0f}"


def untrained(folder: str) -> Rows:
    groups = _groups(folder)
    yield "untrained", *(f"`{runs[0].config['env']}`" for runs in groups)
    yield "GO", *(_listed(_last(runs, GOAL_OCCUPANCY), 0) for runs in groups)
    yield "SR", *(_listed(_last(runs, SUCCESS_RATE), 2) for runs in groups)


def without(folder: str) -> Rows:
    """Each variant by the settings in which it differs from the one that the folder `whole` holds."""
    yield "changed from `cpu`", "GO", "SR"
    whole = _groups(f"{folder}/whole")[0][0].config
    for runs in sorted(_groups(folder), key=lambda runs: -_last(runs, GOAL_OCCUPANCY).mean()):
        config = runs[0].config
        names = (name for name in defaults_of(SRL) if config.get(name) != whole.get(name) and name != "body_layout")
        changed = [f"`{flag(name)}` {_shown(config[name])}" for name in names]
        scores = _listed(_last(runs, GOAL_OCCUPANCY), 0), _listed(_last(runs, SUCCESS_RATE), 2)
        yield ", ".join(changed) or "nothing", *scores


def ratios(name: str) -> Rows:
    """The benchmark's stored output, in which a heading gives the number of environments for the lines below it."""
    yield "what is compared", "environments", "measured", "ratio"
    output = (_RESULTS / "benchmark" / f"{name}.txt").read_text(encoding="utf-8")
    _, *parts = re.split(r"(?m)^.*, (\d+) environments\n", output)
    for count, lines in zip(parts[::2], parts[1::2], strict=True):
        for what, ratio, measured in (re.split(r" {2,}", line) for line in lines.splitlines()):
            yield what, count, measured, f"**{_shown(float(ratio))}**"


def presets(env: str) -> Rows:
    """SRL's settings that differ between the presets."""
    columns = [_settings(SRL, preset, env) for preset in _PRESETS]
    yield "flag", *(f"`{preset}`" for preset in _PRESETS)
    for name in columns[0]:
        if len({str(column[name]) for column in columns[:3]}) > 1:
            yield f"`{flag(name)}`", *(_shown(column[name]) for column in columns)


def _settings(agent: Any, preset: str, env: str) -> dict[str, Any]:
    entry = BUILT_IN_ENVS[env]
    return defaults_of(RunSettings, agent) | agent.preset(preset, entry, entry.sizes.action)


def _groups(folder: str) -> list[list[Run]]:
    """The finished runs under a folder, in groups that differ by seed alone."""
    groups = read_study(_RESULTS / folder).groups
    if not any(group.finished for group in groups):
        raise SystemExit(f"experiments/results/{folder} has no finished run")
    return [group.finished for group in groups if group.finished]


def _name(run: Run) -> str:
    config, entry = run.config, BUILT_IN_ENVS.get(run.config["env"])
    name, scale = f"`{Path(config['env']).name}`", config["maze_size_scaling"]
    name += f" at scale {scale:g}" if entry and scale != entry.scale else ""
    name += f" with `{Path(config['maze_file']).name}`" if config.get("maze_file") else ""
    name += ", search" if config.get("landmarks") else ", backup" if config.get("backup") else ""
    name += f", H = {config['horizon']:,}" if config.get("backup") and entry and scale != entry.scale else ""
    name += ", bfloat16" if config.get("compute_dtype") == "bfloat16" else ""
    return name + (f", {config['title']}" if config["title"] != "SRL+" else "")


def _last(runs: list[Run], metric: str) -> np.ndarray:
    return np.array([run.series(metric)[-1] for run in runs])


def _p_value(pair: list[list[Run]], metric: str) -> str:
    return f"{probability_of_improvement(*(_last(runs, metric) for runs in pair))[1]:.2g}"


def _minutes(runs: list[Run]) -> str:
    minutes = sorted(round(minutes) for minutes in _last(runs, "training/walltime") / 60)
    return " to ".join(map(str, dict.fromkeys([minutes[0], minutes[-1]])))


def _mean(scores: np.ndarray, digits: int) -> str:
    return f"**{scores.mean():.{digits}f}**" + (f" ± {scores.std(ddof=1):.{digits}f}" if len(scores) > 1 else "")


def _listed(numbers: Iterable[float], digits: int) -> str:
    return ", ".join(f"{number:.{digits}f}" for number in numbers)


def _shown(value: Any) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "on", False: "off", None: "default"}[value]
    return value if isinstance(value, str) else f"{value:,.10g}"


_TABLES: dict[str, Callable[..., Rows]] = {
    table.__name__: table for table in (scores, dwell, race, trials, untrained, without, ratios, presets)
}


def _filled(match: re.Match[str]) -> str:
    name, *arguments = match[2].split()
    heading, *rows = (f"| {' | '.join(map(str, row))} |" for row in _TABLES[name](*arguments))
    return "\n".join([match[1], heading, "|---" * (heading.count("|") - 1) + "|", *rows, "", match[3]])


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    files = [*(_ROOT / "docs").glob("*.md"), _RESULTS / "README.md"]
    return {page: _MARKED.sub(_filled, page.read_text(encoding="utf-8")) for page in files}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
