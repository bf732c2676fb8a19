"""A study's final results, as data and as text."""

import csv
import io
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import unknown_name
from ..grouping import bunch
from .fairness import unequal_settings
from .published import published, verdicts
from .runs import MAIN_SCORES, SCORES, WITHIN, Group, Study, limits_of
from .statistics import (
    SEEDS_FOR_AN_INTERVAL,
    Estimate,
    interquartile_mean,
    probability_of_improvement,
    standard_deviation,
)
from .style import Style

_STAYING = {name: score for name, score in SCORES.items() if name not in MAIN_SCORES}
_METHOD = (
    "Each score is the interquartile mean, over the seeds that have ended, of {score}, with its 95% t interval. "
    "Beside it is their mean ± standard deviation. "
    f"An interval needs {SEEDS_FOR_AN_INTERVAL} seeds, and assumes scores that are roughly bell-shaped. "
    "The exit probability and the bounds on goal occupancy are at the run's own dwell k, where not marked."
)

Record = dict[str, Any]
Table = list[list[str]]


@dataclass(frozen=True)
class Summary:
    results: list[Record]
    """One for each group."""
    comparisons: list[Record]
    """One for each group and each baseline that had the same task, steps and depth."""
    notes: list[str]
    method: str
    headings: dict[str, str]
    """Of each score in the records, by its name there."""

    def as_json(self) -> str:
        """JSON has no word for infinity, but every reader takes 1e999 for it."""
        text = json.dumps({"results": self.results, "comparisons": self.comparisons, "notes": self.notes})
        return re.sub(r'("(?:\\.|[^"\\])*")|Infinity', lambda found: found[1] or "1e999", text)

    @property
    def tested(self) -> list[str]:
        return [name for name in self.headings if name not in _STAYING]


def summarise(study: Study, style: Style) -> Summary:
    logged = {name for group in study.groups for run in group.runs for row in run.rows for name in row}
    for name in sorted(set(style.metrics) - logged):
        raise unknown_name("metric", name, logged, "--metrics takes the keys of metrics.jsonl.")
    metrics = {name: score.metric for name, score in SCORES.items()} | {key: key for key in style.further}
    tested = {name: metric for name, metric in metrics.items() if name not in _STAYING}
    scored = [group for group in study.groups if group.finished]
    baselines = [group for group in scored if _is_baseline(study, group, style.baseline)]
    pairs = [
        (ours, theirs) for ours in scored for theirs in baselines if ours not in baselines and _are_rivals(ours, theirs)
    ]
    notes = [line for group in study.groups for line in verdicts(group)]
    if notes:
        notes += [f"The published figures are reruns on GPUs, not the runs of SRL's authors: {published()['source']}."]
    for groups in bunch(study.groups, Group.place_key):
        notes += unequal_settings(study.title(groups[0], "episode_length"), (group.settings for group in groups))
    return Summary(
        [_result(study, group, metrics) for group in study.groups],
        [_comparison(study, *pair, tested) for pair in pairs],
        [*notes, *_missing_scores(study, list(tested.values())), *study.notes],
        _METHOD.format(score=study.score),
        {name: study.heading(metric) for name, metric in metrics.items()},
    )


def _is_baseline(study: Study, group: Group, named: str | None) -> bool:
    if named is None:
        return group.is_baseline
    is_known = any(named in study.names_of(each) for each in study.groups)
    return (named if is_known else named.lower()) in study.names_of(group)


def _missing_scores(study: Study, metrics: Sequence[str]) -> list[str]:
    return [
        f"Left out of the figures and tests of {metric}: {run.name}, where it is missing or not finite."
        for group in study.groups
        for metric in metrics
        for run, score in zip(group.finished, group.finals(metric), strict=True)
        if np.isnan(score) and (any(metric in row for row in run.rows) or len(group.scores(metric)))
    ]


def _are_rivals(ours: Group, theirs: Group) -> bool:
    if ours.task_key() != theirs.task_key():
        return False
    if bool(ours.settings["init_from"]) != bool(theirs.settings["init_from"]):
        return False
    return all(theirs.settings.get(name) in (None, ours.settings.get(name)) for name in ("total_env_steps", "depth"))


def _result(study: Study, group: Group, metrics: Mapping[str, str]) -> Record:
    record: Record = {"task": study.title(group), "label": study.label(group)}
    shown = ("env", "eval_env", "agent", "depth", "dwell", "maze_size_scaling", "total_env_steps", "init_from")
    record |= {name: group.settings.get(name) for name in shown}
    seeds, failed = ([run.config["seed"] for run in runs] for runs in (group.finished, group.failed))
    record |= {"num_seeds": len(seeds), "seeds": seeds, "failed_seeds": failed, "unfinished": len(group.unfinished)}
    record["doubts"] = " ".join(
        f"Doubtful: {run.name}: {doubt}" for run in group.runs for doubt in run.config.get("doubts", ())
    )
    for name, metric in metrics.items():
        scores = group.scores(metric)
        record |= _fields(name, interquartile_mean(scores, limits_of(metric)) if len(scores) else Estimate(None))
        record[f"{name}_by_seed"] = list(map(_known, group.finals(metric)))
        record[f"{name}_mean"] = float(scores.mean()) if len(scores) else None
        record[f"{name}_std"] = standard_deviation(scores)
    return record


def _comparison(study: Study, ours: Group, theirs: Group, metrics: Mapping[str, str]) -> Record:
    record: Record = {"task": study.title(ours), "label": study.label(ours), "baseline": study.label(theirs)}
    for name, metric in metrics.items():
        scores = [group.scores(metric) for group in (ours, theirs)]
        probability, p_value = probability_of_improvement(*scores) if all(map(len, scores)) else (None, None)
        record |= _fields(name, Estimate(probability)) | {f"{name}_p_value": p_value}
    return record


def _fields(name: str, estimate: Estimate) -> Record:
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(_known, estimate), strict=True))


def _known(value: Any) -> float | None:
    return None if value is None or np.isnan(value) else float(value)


def number(value: float, metric: str) -> str:
    digits = next((score.digits for name, score in SCORES.items() if metric in (name, score.metric)), None)
    digits = 2 if metric.startswith(WITHIN) else digits
    return "∞" if value == np.inf else f"{value:.4g}" if digits is None else f"{value:.{digits}f}"


def results_table(summary: Summary) -> Table:
    headings = [text for name in summary.tested for text in (summary.headings[name], "mean ± SD")]
    headings += [summary.headings[name].removeprefix("exit probability ") for name in _STAYING]
    rows = [["task", "agent", "steps", "seeds", *headings]]
    for record in summary.results:
        seeds = str(record["num_seeds"]) + f" ({len(record['failed_seeds'])} failed)" * bool(record["failed_seeds"])
        seeds += f" (+{record['unfinished']} unfinished)" * bool(record["unfinished"])
        scores = [cell for name in summary.tested for cell in _cells(record, name)]
        staying = ("" if record[name] is None else number(record[name], name) for name in _STAYING)
        rows.append([record["task"], record["label"], f"{record['total_env_steps']:,}", seeds, *scores, *staying])
    return rows


def comparisons_table(summary: Summary) -> Table:
    """Empty if there is nothing to compare."""
    rows = [
        [record["task"], record["label"], record["baseline"], *(_probability(record, name) for name in summary.tested)]
        for record in summary.comparisons
    ]
    headings = (f"P(higher {summary.headings[name]})" for name in summary.tested)
    return [["task", "agent", "baseline", *headings], *rows] if rows else []


def _probability(record: Record, name: str) -> str:
    return "not measured" if record[name] is None else f"{record[name]:.2f} (p = {record[f'{name}_p_value']:.2g})"


def _cells(record: Record, name: str) -> tuple[str, str]:
    """The interquartile mean with its interval, and the mean with the standard deviation."""
    if record[name] is None:
        return "not measured" if record["seeds"] else "no finished run", ""
    figures = (record[name + end] for end in ("", "_low", "_high", "_mean", "_std"))
    value, low, high, mean, std = (None if figure is None else number(figure, name) for figure in figures)
    count = sum(score is not None for score in record[f"{name}_by_seed"])
    interval = f" [{low}, {high}]" if low else " (too few seeds)" * (count < SEEDS_FOR_AN_INTERVAL)
    partial = f" ({count} of {record['num_seeds']} seeds)" * (count < record["num_seeds"])
    return f"{value}{interval}{partial}", f"{mean} ± {std}" if std else str(mean)


def as_text(summary: Summary) -> str:
    def aligned(table: Table) -> str:
        cells = [[printable(cell) for cell in row] for row in table]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)

    tables = map(aligned, filter(None, (results_table(summary), comparisons_table(summary))))
    return "\n".join([*tables, "".join(f"{printable(note)}\n" for note in (summary.method, *summary.notes))])


def as_markdown(summary: Summary) -> str:
    def escaped(text: str) -> str:
        # An underscore inside a word is plain text already.
        return re.sub(r"([\\`*|<>&$~]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", printable(text))

    def piped(table: Table) -> str:
        rows = [[escaped(cell) for cell in row] for row in table]
        return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))

    tables = map(piped, filter(None, (results_table(summary), comparisons_table(summary))))
    return "\n".join([*tables, summary.method + "\n", "".join(f"- {escaped(note)}\n" for note in summary.notes)])


def curves(study: Study) -> list[Record]:
    """One record for each run and evaluation."""
    records, varying = [], ["env", "agent", *study.varying()]
    for group in study.groups:
        shared: Record = {"task": study.title(group), "label": study.label(group)}
        for name in varying:
            value = group.settings.get(name)
            shared.setdefault(name, json.dumps(value) if isinstance(value, list | dict) else value)
        for run in group.runs:
            own = {"run": run.name, **shared, "seed": run.config["seed"], "finished": run.is_finished}
            records += [own | {"step": row["step"]} | row for row in run.rows]
    return records


def as_csv(records: list[Record]) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return " ".join("nan" if each is None else f"{each:.10g}" for each in value)
        # A spreadsheet would run such a name as a formula.
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    text = io.StringIO()
    names = list(dict.fromkeys(name for record in records for name in record)) or ["run", "seed", "step"]
    rows = ([cell(record.get(name)) for name in names] for record in records)
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    return text.getvalue()


def printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
