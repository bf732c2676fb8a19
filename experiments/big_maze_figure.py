"""Draws docs/big_maze.png: the runs in experiments/results/big_maze/cpu, beside the published points.

python experiments/big_maze_figure.py
"""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgcrl_srl.reports.published import published
from jaxgcrl_srl.reports.runs import GOAL_OCCUPANCY
from jaxgcrl_srl.reports.style import PALETTE, figure_style
from jaxgcrl_srl.store.folder import RunFolder

_ROOT = Path(__file__).parents[1]
_TITLES = {"chrono_srl": "ChronoSRL", "srl": "SRL", "scaled_crl": "scaled CRL"}


def draw_ours(axes: Axes) -> None:
    files = sorted((_ROOT / "experiments/results/big_maze/cpu").rglob("metrics.jsonl"))
    runs = [RunFolder(file.parent).rows() for file in files]
    steps, scores = [row["step"] for row in runs[0]], np.array([[row[GOAL_OCCUPANCY] for row in run] for run in runs])
    axes.fill_between(steps, scores.min(axis=0), scores.max(axis=0), color=PALETTE[0], alpha=0.2, linewidth=0)
    axes.plot(steps, scores.mean(axis=0), color=PALETTE[0], label=f"SRL+, one core, {len(runs)} seeds")


def draw_published(axes: Axes) -> None:
    curves = {(curve["agent"], curve["depth"]): curve for curve in published()["curves"] if "big" in curve["env"]}
    for (agent, title), colour in zip(_TITLES.items(), PALETTE[1:], strict=False):
        steps, scores = zip(*(point[:2] for point in curves[agent, 4]["points"]), strict=True)
        axes.plot(steps, scores, "o--", color=colour, linewidth=1, markersize=3, label=f"{title}*")
        axes.plot(*curves[agent, 32]["points"][-1][:2], "D", color=colour, markerfacecolor="none")


def main() -> None:
    with figure_style():
        figure = Figure(figsize=(4.8, 3.3), layout="constrained")
        axes = figure.add_subplot(xscale="log", ylim=(0, 1000), xlabel="environment steps", title="Ant Big Maze")
        axes.set_ylabel("goal occupancy (steps of 1,000)")
        axes.set_xticks([1e6, 1e7, 1e8], ["1M", "10M", "100M"])
        draw_ours(axes)
        draw_published(axes)
        axes.legend(loc="upper left", ncols=2, fontsize=8)
        figure.supxlabel("* Bohlinger and Peters' reruns, on GPUs, at depth 4; ◇ at depth 32", fontsize=7)
        figure.savefig(_ROOT / "docs/big_maze.png", dpi=150)


if __name__ == "__main__":
    main()
