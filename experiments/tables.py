"""Fills the manual's tables of results, from what `jaxgcrl report` says of experiments/results/.

python experiments/tables.py

A page asks for one with `<!-- table: scores big_maze -->` and `<!-- end -->`. A test fails if one is out of date.
With `last=5` there, a run is scored by the mean of its last five evaluations.
"""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxgcrl_srl import __version__
from jaxgcrl_srl.envs.built_in import BUILT_IN_ENVS
from jaxgcrl_srl.errors import flag
from jaxgcrl_srl.reports.reading import read_study
from jaxgcrl_srl.reports.runs import GOAL_OCCUPANCY, SUCCESS_RATE, Study
from jaxgcrl_srl.reports.style import Style
from jaxgcrl_srl.reports.tables import Record, comparisons_table, results_table, summarise
from jaxgcrl_srl.settings.merge import default_name, resolve
from jaxgcrl_srl.store.migrations import Config
from jaxgcrl_srl.user_code import distinct_names

_ROOT = Path(__file__).parents[1]
_RESULTS = _ROOT / "experiments" / "results"
_MARKED = re.compile(r"(<!-- table: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
_PRESETS = ("paper", "small", "cpu", "smoke")
# The published SRL, and the best published score of any method. The README gives their sources.
_ANY_ANT_MAZE = "about 800\\*", "about 800, SRL\\*"
_PUBLISHED = {
    "ant_big_maze": ("801", "860, ChronoSRL"),
    "ant_u4_maze": ("834", "861, ChronoSRL"),
    "ant_u5_maze": ("768", "796, ChronoSRL"),
    "ant_u6_maze": _ANY_ANT_MAZE,
    "ant_u7_maze": _ANY_ANT_MAZE,
    "ant_hardest_maze": ("706", "789, ChronoSRL"),
    "humanoid_published": ("557", "843, ChronoSRL"),
    "humanoid_u_maze": ("", "240, Hyperbolic CRL‡"),
    "humanoid_big_maze": ("", "59, scaled CRL†"),
    "arm_push_easy": ("about 800\\*", "about 900, SRL\\*"),
    "arm_push_hard": ("", "410, scaled CRL†"),
    "arm_binpick_hard": ("", "219, scaled CRL†"),
}
Rows = Iterable[Sequence[Any]]


def scores(*folders: str, last: int = 1) -> Rows:
    """A row for each task and variant, with every seed."""
    yield "task", "steps", "minutes", "seeds", "GO by seed", "mean GO ± SD", "SR by seed"
    rows = [row for folder in folders for row in _results(folder, last)]
    for config, name, result in sorted(rows, key=lambda row: (row[0]["env"], row[0]["maze_size_scaling"] or 0)):
        yield (
            name,
            _steps(config),
            _minutes(result),
            _listed(result["seeds"], 0),
            _listed(result["goal_occupancy_by_seed"], 0),
            _mean_and_spread(result),
            _listed(result["success_rate_by_seed"], 2),
        )


def ablation(*folders: str, last: int = 1) -> Rows:
    """Each variant is named by what it lacks. The mean over a whole run shows how soon it learns."""
    yield "run", "GO by seed", "SR by seed", "mean GO over the run, by seed"
    groups = [group for folder in folders for group in _study(folder, last).groups]
    for group in sorted(groups, key=lambda group: (bool(group.name), -group.scores(GOAL_OCCUPANCY).mean())):
        name = f"without `{flag(group.name.removeprefix('no_'))}`" if group.name else "**the full method**"
        areas = (run.series(GOAL_OCCUPANCY).mean() for run in group.finished)
        yield name, _listed(group.scores(GOAL_OCCUPANCY), 0), _listed(group.scores(SUCCESS_RATE), 2), _listed(areas, 0)


def twelve(*folders: str, last: int = 1) -> Rows:
    """A row for each of the paper's tasks, beside the published scores."""
    yield "task", "our GO ± SD", "success rate", "seeds", "steps", "minutes", "published SRL", "best published"
    ours = {config["env"]: (config, result) for folder in folders for config, _, result in _results(folder, last)}
    for env, published in _PUBLISHED.items():
        config, result = ours[env]
        scores = _mean_and_spread(result), f"{result['success_rate_mean']:.2f}", result["num_seeds"]
        yield f"`{env}`", *scores, _steps(config), _minutes(result), *published


def report(folder: str, last: int = 1) -> Rows:
    """The table that `jaxgcrl report` prints."""
    return results_table(summarise(_study(folder, last), Style()))


def tests(folder: str, last: int = 1) -> Rows:
    """Its tests between agents."""
    return comparisons_table(summarise(_study(folder, last), Style()))


def _study(folder: str, last: int) -> Study:
    return read_study(_RESULTS / folder, Style(last=last))


def _mean_and_spread(result: Record) -> str:
    mean, spread = result["goal_occupancy_mean"], result["goal_occupancy_std"]
    return f"**{mean:.0f}**" + ("" if spread is None else f" ± {spread:.0f}")


def _steps(config: Config) -> str:
    return f"{round(config['total_env_steps'] / 1e6, 2):g}M"


def trials(folder: str, agent: str, last: int = 1) -> Rows:
    """An agent's single runs, best first by their last few evaluations, with the settings in which they differ."""
    study = _study(folder, last)
    groups = [group for group in study.groups if group.settings["agent"] == agent]
    groups.sort(key=lambda group: -group.scores(GOAL_OCCUPANCY).mean())
    best = groups[0].settings
    names = study.varying()
    changes = [[name for name in names if group.settings.get(name) != best.get(name)] for group in groups]
    changes[0] = sorted(set().union(*changes))
    yield "the best trial, and what each other changes", "GO"
    for group, changed in zip(groups, changes, strict=True):
        flags = (f"`{flag(name)}` {_shown(group.settings[name])}" for name in changed)
        yield ", ".join(flags), _listed(group.scores(GOAL_OCCUPANCY), 0)


def ratios(name: str) -> Rows:
    """The benchmark's stored output, in which a heading gives the number of environments for the lines below it."""
    yield "what is compared", "environments", "measured", "ratio"
    output = (_RESULTS / "benchmark" / f"{name}.txt").read_text(encoding="utf-8")
    _, *parts = re.split(r"(?m)^.*, (\d+) environments\n", output)
    for count, lines in zip(parts[::2], parts[1::2], strict=True):
        for what, ratio, measured in (re.split(r" {2,}", line) for line in lines.splitlines()):
            yield what, count, measured, f"**{_shown(float(ratio))}**"


def presets(env: str, *names: str) -> Rows:
    """Some of SRL's settings under each preset."""
    yield "preset", *(f"`{flag(name)}`" for name in names)
    for preset in _PRESETS:
        configuration = resolve({"env": env, "preset": preset, "run_dir": os.devnull})
        settings = vars(configuration.run) | vars(configuration.agent)
        yield f"`{preset}`", *(_shown(settings[name]) for name in names)


def _results(folder: str, last: int = 1) -> Iterator[tuple[Config, str, Record]]:
    """For each group of seeds: its settings, its name, and what `jaxgcrl report --json` says of it."""
    study = _study(folder, last)
    envs = distinct_names(group.finished[0].config["env"] for group in study.groups)
    for group, result in zip(study.groups, summarise(study, Style()).results, strict=True):
        config = group.finished[0].config
        seconds = [run.rows[-1]["training/walltime"] for run in group.finished]
        yield config, _name(config, envs[config["env"]], study.varying()), result | {"seconds": seconds}


def _name(config: Config, env: str, varying: Collection[str]) -> str:
    entry, scale = BUILT_IN_ENVS.get(config["env"]), config["maze_size_scaling"]
    name = f"`{env}`" + (f" at scale {scale:g}" if entry and scale != entry.scale else "")
    name += f" with `{Path(config['maze_file']).name}`" if config.get("maze_file") else ""
    marks = {
        config["title"]: config["title"] != "SRL+" or "agent" in varying,
        config["exp_name"].replace("_", " "): config["exp_name"] != default_name(config["agent"], config["env"]),
        "pretrained": config.get("init_from"),
        f"depth {config['depth']}": "depth" in varying,
        f"{config.get('compute_dtype')}": "compute_dtype" in varying,
    }
    return ", ".join([name, *(mark for mark, applies in marks.items() if applies)])


def _minutes(result: Record) -> str:
    minutes = sorted(round(seconds / 60) for seconds in result["seconds"])
    return " to ".join(map(str, dict.fromkeys([minutes[0], minutes[-1]])))


def _listed(numbers: Iterable[float], digits: int) -> str:
    return ", ".join(f"{number:.{digits}f}" for number in numbers)


def _shown(value: Any) -> str:
    if isinstance(value, bool) or value is None:
        return {True: "on", False: "off", None: "default"}[value]
    return value if isinstance(value, str) else f"{value:,.10g}"


_TABLES: dict[str, Callable[..., Rows]] = {
    table.__name__: table for table in (scores, ablation, twelve, report, tests, trials, ratios, presets)
}


def _filled(match: re.Match[str]) -> str:
    request, _, last = match[2].partition(" last=")
    name, *arguments = request.split()
    table = _TABLES[name](*arguments, **{"last": int(last)} if last else {})
    heading, *rows = (f"| {' | '.join(map(str, row))} |" for row in table)
    return "\n".join([match[1], heading, "|---" * (heading.count("|") - 1) + "|", *rows, "", match[3]])


def pages() -> dict[Path, str]:
    """Each page as it should be, and the citation with today's version."""
    files = [_ROOT / "README.md", *(_ROOT / "docs").glob("*.md"), _RESULTS / "README.md"]
    citation = _ROOT / "CITATION.cff"
    cited = re.sub(r"(?m)^version: .*", f"version: {__version__}", citation.read_text(encoding="utf-8"))
    return {page: _MARKED.sub(_filled, page.read_text(encoding="utf-8")) for page in files} | {citation: cited}


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
