"""What a run would cost on this device, from a few short iterations. `doctor` and `compare --estimate` print it."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from ..training.algorithm import Schedule, ceil_div
from ..training.seeds import SeedStack, seeds_that_fit
from ..training.trainer import Trainer

_UPDATES_TIMED, _SECONDS_TIMED, _FEWEST_TIMINGS = 100, 2.0, 2
# The newest two, and one that is being written.
_CHECKPOINTS_ON_DISK = 3
PROCESS_BYTES = 1.5e9
"""Of the host's memory, for Python, JAX and the compiled programs."""


class Cost(NamedTuple):
    """Of one seed, but for the first two and the memory, which the seeds of one process share."""

    tracing_seconds: float
    compiling_seconds: float
    """A later run of the same shape finds its programs in the cache."""
    seconds_to_collect: float
    seconds_to_train: float
    """For each step, without updates and with them."""
    memory_bytes: int
    disk_bytes: int

    def training_seconds(self, schedule: Schedule, steps_made: int = 0) -> float:
        left = max(schedule.total_steps - steps_made, 0)
        filling = max(schedule.warm_up * schedule.steps_per_iteration - steps_made, 0)
        return filling * self.seconds_to_collect + (left - filling) * self.seconds_to_train

    def evaluating_seconds(self, schedule: Schedule, run: Any, unroll_length: int) -> float:
        """As if some episode of every evaluation lasted to the time limit."""
        unrolls = ceil_div(run.episode_length, unroll_length * run.action_repeat)
        evaluations = min(run.num_evals, schedule.iterations - schedule.warm_up)
        return evaluations * run.num_eval_envs * unrolls * unroll_length * run.action_repeat * self.seconds_to_collect


def measure(whole: Trainer, seeds: int = 1) -> Cost:
    started, seeds = time.perf_counter(), min(seeds, seeds_that_fit(whole))
    single = _shortened(whole)
    trainer = SeedStack(single, range(seeds)) if seeds > 1 else single
    programs, state = list(trainer.lowered()), trainer.start()
    traced = time.perf_counter()
    trainer.compile(programs)
    compiled = time.perf_counter()

    def iterate(iteration: int) -> None:
        nonlocal state
        state, _ = trainer.iterate(state, iteration)

    steps, each = seeds * trainer.schedule.steps_per_iteration, whole.replay_bytes() + whole.network_bytes()
    collecting, training = (_seconds(iterate, number) / steps for number in (1, trainer.schedule.warm_up + 1))
    memory = seeds * (whole.replay_bytes() // whole.devices.count + whole.network_bytes()) + trainer.temporary_bytes()
    return Cost(traced - started, compiled - traced, collecting, training, memory, _CHECKPOINTS_ON_DISK * each)


def _shortened(whole: Trainer) -> Trainer:
    """The same networks, environments and rate of updates. Whole iterations would take minutes on a slow device."""
    agent, run, env = whole.agent, whole.config, whole.simulator.env
    steps = round(_UPDATES_TIMED * agent.steps_per_update / run.num_envs)
    steps = min(max(steps, agent.chunk), agent.unroll_length)
    if steps == agent.unroll_length and jax.default_backend() == "cpu" and whole.schedule.warm_up > 1:
        return whole
    capacity = max(min(agent.max_replay_size, max(agent.lookahead, 100)), 3 * steps)
    short = dataclasses.replace(agent, unroll_length=steps, min_replay_size=3 * steps, max_replay_size=capacity)
    return Trainer(
        short,
        dataclasses.replace(run, num_eval_envs=run.num_envs, train_episode_length=None),
        env,
        env,
        None,
        whole.task.facts,
    )


def _seconds(call: Callable[[int], None], argument: int) -> float:
    """The mean, after one call to warm up."""
    call(argument)
    started, count = time.perf_counter(), 0
    while count < _FEWEST_TIMINGS or time.perf_counter() - started < _SECONDS_TIMED:
        call(argument)
        count += 1
    return (time.perf_counter() - started) / count
