"""The commands that `compare` starts for itself. Each takes the flags of one or more runs."""

import itertools
import json
import time
from collections.abc import Sequence

import psutil

from ..runs.estimate import measure
from ..runs.together import train_together
from ..runs.train import prepare
from ..store.migrations import Config
from ..sweeps.job import NEXT_RUN
from .flags import train_flags


def train_seeds(arguments: Sequence[str]) -> int:
    return int(not train_together(_runs(arguments)))


def time_job(arguments: Sequence[str]) -> int:
    runs = _runs(arguments)
    configuration, *envs = prepare(runs[0])
    trainer = configuration.trainer(*envs)
    starting = time.time() - psutil.Process().create_time()
    cost = measure(trainer, len(runs))
    print("cost", json.dumps(cost._replace(tracing_seconds=starting + cost.tracing_seconds)))
    return 0


def _runs(arguments: Sequence[str]) -> list[Config]:
    parts = itertools.groupby(arguments, NEXT_RUN.__eq__)
    return [train_flags(list(words)) for is_between, words in parts if not is_between]


VERBS = {"_seeds": train_seeds, "_time": time_job}
