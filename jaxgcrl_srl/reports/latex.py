"""report.tex: for each metric a table of tasks by agents, with one statistic in a cell, as a paper has it."""

from collections.abc import Iterable

import numpy as np

from ..grouping import bunch
from .runs import Group, Study, direction_of, limits_of
from .statistics import interquartile_mean, probability_of_improvement, standard_deviation
from .style import Style
from .tables import Summary, number, printable

_LEVEL = 0.05
_ESCAPES = {character: f"\\{character}" for character in "&%$#_{}"} | {
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "→": r"$\rightarrow$", "±": r"$\pm$", "∞": r"$\infty$"},
    # Bare, these would join in ligatures, or be taken as arguments of the line break before them.
    **{character: f"{{{character}}}" for character in "-[*`'"},
}
_STATISTICS = {
    "mean": "the mean ± the standard deviation",
    "iqm": "the interquartile mean, with its 95% t interval from three seeds on,",
}


def as_latex(study: Study, summary: Summary, style: Style) -> str:
    notes = [
        r"This needs \usepackage{booktabs}, and for names in other scripts XeLaTeX and a font that has them.",
        f"Each cell is {_STATISTICS[style.statistic]} over the seeds, of {study.score}.",
        f"Bold is the best, and any that a Mann-Whitney test cannot tell from it at p < {_LEVEL}, which takes four "
        "seeds a side. Nothing is bold where the runs differ in length, or only some are pretrained.",
        *(f"{row['task']}, {row['label']}: {row['num_seeds']} seeds." for row in summary.results),
        *summary.notes,
    ]
    tables = (_table(study, metric, style.statistic) for metric in style.shown)
    return "".join(f"% {printable(note)}\n" for note in notes) + "\n\\medskip\n".join(tables)


def _table(study: Study, metric: str, statistic: str) -> str:
    agents = list(dict.fromkeys(map(study.label, study.groups)))
    lines = [rf"\begin{{tabular}}{{l{'c' * len(agents)}}}", r"\toprule"]
    lines += [_line(map(_escaped, [study.heading(metric), *agents])), r"\midrule"]
    for groups in bunch(study.groups, study.title):
        scored = [group for group in groups if len(group.scores(metric))]
        cells = {study.label(group): _escaped(_cell(group, metric, statistic)) for group in scored}
        cells |= {label: rf"\textbf{{{cells[label]}}}" for label in map(study.label, _best(scored, metric, statistic))}
        lines.append(_line([_escaped(study.title(groups[0])), *(cells.get(agent, "--") for agent in agents)]))
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _centre(scores: np.ndarray, statistic: str) -> float:
    return float(scores.mean() if statistic == "mean" else interquartile_mean(scores).value)


def _cell(group: Group, metric: str, statistic: str) -> str:
    scores = group.scores(metric)
    centre, spread = number(_centre(scores, statistic), metric), standard_deviation(scores)
    if statistic == "mean":
        return centre if spread is None else f"{centre} ± {number(spread, metric)}"
    _, low, high = interquartile_mean(scores, limits_of(metric))
    return centre if low is None or np.isnan(low) else f"{centre} [{number(low, metric)}, {number(high, metric)}]"


def _best(groups: list[Group], metric: str, statistic: str) -> list[Group]:
    budgets = {(group.settings["total_env_steps"], bool(group.settings["init_from"])) for group in groups}
    if len(groups) < 2 or len(budgets) > 1 or not direction_of(metric):
        return []
    best = max(
        (group.scores(metric) for group in groups), key=lambda own: direction_of(metric) * _centre(own, statistic)
    )
    return [group for group in groups if probability_of_improvement(group.scores(metric), best)[1] >= _LEVEL]


def _escaped(text: str) -> str:
    return printable(text).translate(str.maketrans(_ESCAPES))


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"
