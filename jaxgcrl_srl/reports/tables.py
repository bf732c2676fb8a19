"""A study's final results, as data and as text."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import unknown_name
from ..grouping import bunch
from .fairness import unequal_settings
from .published import published, verdicts
from .runs import MAIN_SCORES, SCORES, Group, Study, limits_of
from .statistics import SEEDS_FOR_AN_INTERVAL, Estimate, interquartile_mean, probability_of_improvement

_STAYING = {name: score for name, score in SCORES.items() if name not in MAIN_SCORES}
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "→": r"$\rightarrow$", "±": r"$\pm$"},
    # Bare, these would join in ligatures, or be taken as arguments of the line break before them.
    **{character: f"{{{character}}}" for character in "-[*`'"},
}
_METHOD = (
    "Each figure is the interquartile mean, over the finished seeds, of {score}, with its 95% t interval; "
    "and then their mean ± standard deviation. "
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
    metrics: Sequence[str]
    """The logged keys that the results hold beside the usual scores."""

    def as_dict(self) -> Record:
        return {"results": self.results, "comparisons": self.comparisons, "notes": self.notes}


def summarise(study: Study, metrics: Sequence[str] = ()) -> Summary:
    logged = {name for group in study.groups for run in group.runs for row in run.rows for name in row}
    for name in sorted(set(metrics) - logged):
        raise unknown_name("metric", name, logged, "--metrics takes the keys of metrics.jsonl.")
    scored = [group for group in study.groups if group.finished]
    pairs = [(ours, theirs) for ours in scored for theirs in scored if _are_rivals(ours, theirs)]
    results = [_result(study, group, metrics) for group in study.groups]
    notes = [line for group in study.groups for line in verdicts(group)]
    if notes:
        notes += [f"The published figures are reruns on GPUs, not the runs of SRL's authors: {published()['source']}."]
    for groups in bunch(study.groups, Group.place_key):
        notes += unequal_settings(study.title(groups[0], "episode_length"), (group.settings for group in groups))
    notes += _missing_scores(study, [*(SCORES[name].metric for name in MAIN_SCORES), *metrics])
    last = study.groups[0].last
    method = _METHOD.format(score="the last evaluation" if last == 1 else f"the mean of the last {last} evaluations")
    return Summary(results, [_comparison(study, *pair) for pair in pairs], [*notes, *study.notes], method, metrics)


def _missing_scores(study: Study, metrics: Sequence[str]) -> list[str]:
    return [
        f"Left out of the figures and tests of {metric}: {run.name}, where it is missing or not finite."
        for group in study.groups
        for metric in metrics
        for run, score in zip(group.finished, group.finals(metric), strict=True)
        if not np.isfinite(score) and (metric in run.rows[-1] or len(group.scores(metric)))
    ]


def _are_rivals(ours: Group, theirs: Group) -> bool:
    if ours.is_baseline or not theirs.is_baseline or ours.task_key() != theirs.task_key():
        return False
    if bool(ours.settings["init_from"]) != bool(theirs.settings["init_from"]):
        return False
    return all(theirs.settings.get(name) in (None, ours.settings.get(name)) for name in ("total_env_steps", "depth"))


def _result(study: Study, group: Group, metrics: Sequence[str]) -> Record:
    record: Record = {"task": study.title(group), "label": study.label(group)}
    shown = ("env", "eval_env", "agent", "depth", "dwell", "maze_size_scaling", "total_env_steps", "init_from")
    record |= {name: group.settings.get(name) for name in shown}
    seeds = [run.config["seed"] for run in group.finished]
    record |= {"num_seeds": len(seeds), "seeds": seeds, "unfinished": len(group.unfinished)}
    for name, metric in (
        {name: score.metric for name, score in SCORES.items()} | {key: key for key in metrics}
    ).items():
        scores = group.scores(metric)
        record |= _fields(name, interquartile_mean(scores, limits_of(metric)) if len(scores) else Estimate(None))
        record[f"{name}_by_seed"] = scores.tolist()
        record[f"{name}_mean"] = float(scores.mean()) if len(scores) else None
        record[f"{name}_std"] = float(scores.std(ddof=1)) if len(scores) > 1 else None
    return record


def _comparison(study: Study, ours: Group, theirs: Group) -> Record:
    record: Record = {"task": study.title(ours), "label": study.label(ours), "baseline": study.label(theirs)}
    for name in MAIN_SCORES:
        scores = [group.scores(SCORES[name].metric) for group in (ours, theirs)]
        probability, p_value = probability_of_improvement(*scores) if all(map(len, scores)) else (None, None)
        record |= _fields(name, Estimate(probability)) | {f"{name}_p_value": p_value}
    return record


def _fields(name: str, estimate: Estimate) -> Record:
    numbers = (None if number is None else float(number) for number in estimate)
    return dict(zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True))


def results_table(summary: Summary) -> Table:
    headings = (score.heading.removeprefix("exit probability ") for score in SCORES.values())
    rows = [["task", "agent", "steps", "seeds", *headings, *summary.metrics]]
    for record in summary.results:
        seeds = str(len(record["seeds"])) + (f" (+{record['unfinished']} unfinished)" if record["unfinished"] else "")
        scores, further = ([_cell(record, name) for name in names] for names in (MAIN_SCORES, summary.metrics))
        staying = ("" if record[name] is None else f"{record[name]:.{n}f}" for name, (_, _, n) in _STAYING.items())
        steps = f"{record['total_env_steps']:,}"
        rows.append([record["task"], record["label"], steps, seeds, *scores, *staying, *further])
    return rows


def comparisons_table(summary: Summary) -> Table:
    """Empty if there is nothing to compare."""
    rows = [
        [record["task"], record["label"], record["baseline"], *(_probability(record, name) for name in MAIN_SCORES)]
        for record in summary.comparisons
    ]
    return [["task", "agent", "baseline", "P(higher success rate)", "P(higher goal occupancy)"], *rows] if rows else []


def _probability(record: Record, name: str) -> str:
    return "not measured" if record[name] is None else f"{record[name]:.2f} (p = {record[f'{name}_p_value']:.2g})"


def _cell(record: Record, name: str, without_interval: str = " (too few seeds)") -> str:
    form = f".{SCORES[name].digits}f" if name in SCORES else ".4g"
    value, low, high, mean, std = (record[name + end] for end in ("", "_low", "_high", "_mean", "_std"))
    if value is None:
        return "not measured" if record["seeds"] else "no finished run"
    text = f"{value:{form}}" + (without_interval if low is None else f" [{low:{form}}, {high:{form}}]")
    text += "" if std is None else f"; {mean:{form}} ± {std:{form}}"
    count = len(record[f"{name}_by_seed"])
    return text + (f" ({count} of {record['num_seeds']} seeds)" if count < record["num_seeds"] else "")


def as_text(summary: Summary) -> str:
    def aligned(table: Table) -> str:
        cells = [[_printable(cell) for cell in row] for row in table]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in cells)

    tables = map(aligned, filter(None, (results_table(summary), comparisons_table(summary))))
    return "\n".join([*tables, "".join(f"{_printable(note)}\n" for note in (summary.method, *summary.notes))])


def as_markdown(summary: Summary) -> str:
    def escaped(text: str) -> str:
        # An underscore inside a word is plain text already.
        return re.sub(r"([\\`*|<>&$~]|\](?=[(\[])|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", _printable(text))

    def piped(table: Table) -> str:
        rows = [[escaped(cell) for cell in row] for row in table]
        return "".join(f"| {' | '.join(row)} |\n" for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]))

    tables = map(piped, filter(None, (results_table(summary), comparisons_table(summary))))
    return "\n".join([*tables, summary.method + "\n", "".join(f"- {escaped(note)}\n" for note in summary.notes)])


def as_latex(summary: Summary, scores: Sequence[str]) -> str:
    def line(cells: Iterable[str]) -> str:
        return " & ".join(_printable(cell).translate(str.maketrans(_LATEX)) for cell in cells) + r" \\"

    rows = [
        [row["task"], row["label"], f"{row['total_env_steps']:,}", str(row["num_seeds"])]
        + [_cell(row, name, without_interval="") for name in scores]
        for row in summary.results
    ]
    headings = (SCORES[name].heading if name in SCORES else name for name in scores)
    needs = r"This needs \usepackage{booktabs}, and for names in other scripts XeLaTeX and a font that has them."
    lines = [f"% {_printable(note)}" for note in (needs, summary.method, *summary.notes)]
    lines += [rf"\begin{{tabular}}{{llrr{'r' * len(scores)}}}", r"\toprule"]
    lines += [line(["task", "agent", "steps", "seeds", *headings]), r"\midrule"]
    return "\n".join([*lines, *map(line, rows), r"\bottomrule", r"\end{tabular}", ""])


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
            return " ".join(f"{number:.10g}" for number in value)
        # A spreadsheet would run such a name as a formula.
        return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value

    text = io.StringIO()
    names = list(dict.fromkeys(name for record in records for name in record)) or ["run", "seed", "step"]
    rows = ([cell(record.get(name)) for name in names] for record in records)
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    return text.getvalue()


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
