"""Copies the median seed of a task into experiments/trained/TASK, without what only a resume needs.

python experiments/keep_trained.py runs/big_maze/srl
"""

import shutil
import sys
from pathlib import Path

import numpy as np

from jaxgcrl_srl.reports.reading import read_study
from jaxgcrl_srl.reports.runs import GOAL_OCCUPANCY
from jaxgcrl_srl.reports.style import Style
from jaxgcrl_srl.store.checkpoints import Checkpoints
from jaxgcrl_srl.store.folder import RunFolder

_TRAINED = Path(__file__).parent / "trained"


def keep(folder: Path) -> None:
    for group in read_study(folder, Style(last=5)).groups:
        # Of an even number of seeds, the worse of the middle two.
        run = group.finished[np.argsort(group.scores(GOAL_OCCUPANCY))[(len(group.finished) - 1) // 2]]
        source, kept = RunFolder(folder / run.name), _TRAINED / run.config["env"]
        newest = Checkpoints(source.checkpoints).for_policy().path
        shutil.rmtree(kept, ignore_errors=True)
        shutil.copytree(newest, RunFolder(kept).checkpoints / newest.name, ignore=shutil.ignore_patterns("state-*"))
        shutil.copy(source.metrics_file, kept)
        # Not `run.config`, to which the report has added keys that `--config` would refuse.
        RunFolder(kept).write_config(source.config() | {"run_dir": f"experiments/trained/{kept.name}"})


if __name__ == "__main__":
    for name in sys.argv[1:]:
        keep(Path(name))
