"""A study's final results, as data and as text."""

import csv
import io
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .published import published, verdicts
from .runs import BOUND, COMMON_EXIT, EXIT, GOAL_OCCUPANCY, SUCCESS_RATE, TIGHT_BOUND, Group, Study, limits_of
from .statistics import SEEDS_FOR_AN_INTERVAL, Estimate, interquartile_mean, probability_of_improvement

_METRICS = {"success_rate": SUCCESS_RATE, "goal_occupancy": GOAL_OCCUPANCY}
# The key in a record, and the metric, its heading and its digits.
_STAYING = {
    "exit_probability": (EXIT, "exit probability", 2),
    "exit_probability_at_dwell_1": (COMMON_EXIT, "at k = 1", 2),
    "occupancy_bound": (BOUND, "bound", 1),
    "tight_occupancy_bound": (TIGHT_BOUND, "tight bound", 1),
}
METHOD = (
    "Each figure is the interquartile mean, over the finished seeds, of the last evaluation, with its 95% t interval. "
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


def summarise(study: Study) -> Summary:
    scored = [group for group in study.groups if group.finished]
    pairs = [(ours, theirs) for ours in scored for theirs in scored if _are_rivals(ours, theirs)]
    results = [_result(study, group) for group in study.groups]
    checks = [line for group in study.groups for line in verdicts(group)]
    credit = (
        [f"The published figures are reruns on GPUs, not the runs of SRL's authors: {published()['source']}."]
        if checks
        else []
    )
    return Summary(results, [_comparison(study, *pair) for pair in pairs], [*checks, *credit, *study.notes])


def _are_rivals(ours: Group, theirs: Group) -> bool:
    if ours.is_baseline or not theirs.is_baseline or ours.task_key() != theirs.task_key():
        return False
    if bool(ours.settings["init_from"]) != bool(theirs.settings["init_from"]):
        return False
    return all(theirs.settings.get(name) in (None, ours.settings.get(name)) for name in ("total_env_steps", "depth"))


def _result(study: Study, group: Group) -> Record:
    record: Record = {"task": study.title(group), "label": study.label(group)}
    shown = ("env", "eval_env", "agent", "depth", "dwell", "maze_size_scaling", "total_env_steps", "init_from")
    record |= {name: group.settings.get(name) for name in shown}
    record |= {"seeds": [run.config["seed"] for run in group.finished], "unfinished": len(group.unfinished)}
    for name, metric in (_METRICS | {name: column[0] for name, column in _STAYING.items()}).items():
        # JaxGCRL's own agents, and older runs, lack some of these.
        scores = group.finals(metric)[np.isfinite(group.finals(metric))]
        record |= _fields(name, interquartile_mean(scores, limits_of(metric)) if len(scores) else Estimate(None))
        record[f"{name}_by_seed"] = scores.tolist()
    return record


def _comparison(study: Study, ours: Group, theirs: Group) -> Record:
    record: Record = {"task": study.title(ours), "label": study.label(ours), "baseline": study.label(theirs)}
    for name, metric in _METRICS.items():
        probability, p_value = probability_of_improvement(ours.finals(metric), theirs.finals(metric))
        record |= _fields(name, Estimate(probability)) | {f"{name}_p_value": p_value}
    return record


def _fields(name: str, estimate: Estimate) -> Record:
    numbers = (None if number is None else float(number) for number in estimate)
    return dict(zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True))


def results_table(summary: Summary) -> Table:
    rows = [["task", "agent", "steps", "seeds", "success rate", "goal occupancy"]]
    rows[0] += [heading for _, heading, _ in _STAYING.values()]
    for record in summary.results:
        seeds = str(len(record["seeds"])) + (f" (+{record['unfinished']} unfinished)" if record["unfinished"] else "")
        scores = _cell(record, "success_rate", 2), _cell(record, "goal_occupancy", 1)
        staying = ("" if record[name] is None else f"{record[name]:.{n}f}" for name, (_, _, n) in _STAYING.items())
        rows.append([record["task"], record["label"], f"{record['total_env_steps']:,}", seeds, *scores, *staying])
    return rows


def comparisons_table(summary: Summary) -> Table:
    """Empty if there is nothing to compare."""
    rows = [
        [record["task"], record["label"], record["baseline"], *(_probability(record, name) for name in _METRICS)]
        for record in summary.comparisons
    ]
    return [["task", "agent", "baseline", "P(higher success rate)", "P(higher goal occupancy)"], *rows] if rows else []


def _probability(record: Record, name: str) -> str:
    return f"{record[name]:.2f} (p = {record[f'{name}_p_value']:.2g})"


def _cell(record: Record, name: str, digits: int) -> str:
    value, low, high = (record[name + end] for end in ("", "_low", "_high"))
    if value is None:
        return "no finished run"
    return f"{value:.{digits}f} " + ("(too few seeds)" if low is None else f"[{low:.{digits}f}, {high:.{digits}f}]")


def as_text(summary: Summary) -> str:
    def aligned(table: Table) -> str:
        cells = [[_printable(cell) for cell in row] for row in table]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)

    tables = map(aligned, filter(None, (results_table(summary), comparisons_table(summary))))
    return "\n".join([*tables, "".join(f"{_printable(note)}\n" for note in (METHOD, *summary.notes))])


def as_markdown(summary: Summary) -> str:
    def escaped(text: str) -> str:
        # An underscore inside a word is plain text already.
        return re.sub(r"([\\`*|<>&$~]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", _printable(text))

    def piped(table: Table) -> str:
        rows = [[escaped(cell) for cell in row] for row in table]
        return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))

    tables = map(piped, filter(None, (results_table(summary), comparisons_table(summary))))
    return "\n".join([*tables, METHOD + "\n", "".join(f"- {escaped(note)}\n" for note in summary.notes)])


def as_csv(records: list[Record]) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return " ".join(f"{number:.10g}" for number in value)
        # A spreadsheet would run such a name as a formula.
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(records[0]), *(map(cell, row.values()) for row in records)])
    return text.getvalue()


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
