"""`compare --vmap-seeds`: runs that differ in their seed alone take turns, and share each compiled step."""

import contextlib
import functools
import sys
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..envs.registry import EnvSpec
from ..errors import RunError, UserError
from ..grouping import bunch
from ..settings.configuration import Configuration
from ..settings.run import BOOKKEEPING
from ..store.folder import RunFolder
from ..training.algorithm import ceil_div
from ..training.seeds import Lockstep, SeedLoop, SeedStack, seeds_that_fit
from ..training.trainer import Trainer
from .loop_runner import LoopRunner, OpenRun
from .signals import Stopped, StopRequests
from .train import prepare


def cell_of(configuration: Configuration) -> Hashable:
    """Equal for runs that compile to the same programs and evaluate at the same steps."""
    run = {name: value for name, value in vars(configuration.run).items() if name not in BOOKKEEPING | {"seed"}}
    return configuration.agent, configuration.training, configuration.evaluation, *run.items()


def train_together(runs: Sequence[Mapping[str, Any]]) -> bool:
    """Whether all of them finished. A run that fails says why, and the others go on."""
    build, trainers = functools.cache(EnvSpec.build), dict[Hashable, Trainer]()
    with contextlib.ExitStack() as folders:
        opened, failures = list[OpenRun | None](), 0
        for settings in runs:
            configuration, train_env, eval_env = prepare(settings, build)
            runner = LoopRunner(configuration, train_env, eval_env, RunFolder(configuration.run.folder))
            if (cell := cell_of(configuration)) not in trainers:
                trainers[cell] = runner.trainer()
            try:
                opened.append(folders.enter_context(runner.opened(trainers[cell], is_quiet=any(opened))))
            except (UserError, RunError) as error:
                failures += _failed(runner, error)
        for group in _groups([begun for begun in opened if begun]):
            failures += _train_group(group)
    return not failures


def _groups(opened: list[OpenRun]) -> Iterator[list[OpenRun]]:
    """Seeds at the same point of the same schedule, as many at a time as the memory holds."""

    def point(begun: OpenRun) -> Hashable:
        return cell_of(begun.runner.configuration), begun.progress.iterations, bool(begun.progress.loss_count)

    for alike in bunch(opened, point):
        count = ceil_div(len(alike), seeds_that_fit(alike[0].trainer))
        yield from ([alike[place] for place in part] for part in np.array_split(range(len(alike)), count))


def _train_group(group: list[OpenRun]) -> int:
    """Returns the number that failed."""
    first, seeds = group[0], [begun.runner.configuration.run.seed for begun in group]
    print(f"Compiling for seeds {', '.join(map(str, seeds))}…", flush=True)
    trainer = SeedStack(first.trainer, seeds)
    trainer.compile()
    together = Lockstep(trainer, trainer.stacked(begun.state() for begun in group))
    # A signal counts from the start of a round, so that every seed saves the same step.
    received, failures, stopped = 0, 0, None
    with StopRequests() as stop, contextlib.ExitStack() as endings:
        turns = {}
        for place, begun in enumerate(group):
            loop, label = SeedLoop(together, place, begun.progress), f"seed {seeds[place]}: "
            turns[place] = endings.enter_context(contextlib.closing(begun.rounds(loop, lambda: received, label)))
        while turns:
            received = stop.received
            for place, turn in list(turns.items()):
                try:
                    next(turn)
                    continue
                except StopIteration:
                    pass
                except Stopped as error:
                    stopped = error
                except RunError as error:
                    failures += _failed(group[place].runner, group[place].runner.note_failure(error))
                del turns[place]
    if stopped or stop.received:
        raise stopped or Stopped(stop.received, "The same command goes on with what is unfinished.")
    return failures


def _failed(runner: LoopRunner, reason: object) -> int:
    print(f"error: {runner.folder.path}: {reason}", file=sys.stderr, flush=True)
    return 1
