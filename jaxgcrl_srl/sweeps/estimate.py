"""`compare --estimate`: a grid's hours, memory and disk. Each shape is timed on the cores that a run would get."""

import dataclasses
import heapq
import json
import re
import tempfile
from collections.abc import Hashable
from pathlib import Path

from ..errors import RunError
from ..grouping import bunch
from ..runs.display import duration, size
from ..runs.estimate import PROCESS_BYTES, Cost
from ..store.checkpoints import Checkpoints
from ..training.algorithm import Schedule
from .batches import Batch, PlannedRun
from .job import Job
from .local import Slot, run_locally


def show_estimate(batches: list[Batch], slots: list[Slot]) -> None:
    """The batches are what is left to train."""
    ours = [batch for batch in batches if batch.job.resumes]
    if others := len(batches) - len(ours):
        print(f"The estimate leaves out {others} runs of JaxGCRL's own agents, which cannot be timed in part.")
    if not ours:
        print("There is nothing to time.")
        return
    shapes = bunch(ours, _shape)
    costs, seconds = _measured([first.job for first, *_ in shapes], slots), []
    for alike, cost in zip(shapes, costs, strict=True):
        own = [cost.tracing_seconds + sum(_seconds(run, cost) for run in batch.runs) for batch in alike]
        # The jobs that start together all compile.
        own[: len(slots)] = [each + cost.compiling_seconds for each in own[: len(slots)]]
        rate, count = 1 / cost.seconds_to_train, sum(len(batch.runs) for batch in alike)
        print(f"  {alike[0].runs[0].job.name} and {count - 1} like it: {rate:,.0f} steps/s, {duration(sum(own))}")
        seconds += own
    disk = sum(len(batch.runs) * cost.disk_bytes for alike, cost in zip(shapes, costs, strict=True) for batch in alike)
    print(f"time      about {duration(_longest(seconds, len(slots)))}, with {len(slots)} at once, as on {slots[0]}")
    print(f"          {sum(seconds) / 3600:,.2f} hours in all, with starting, compiling and evaluating")
    print(f"memory    up to {size(max(cost.memory_bytes for cost in costs))} a job, and {size(PROCESS_BYTES)} for JAX")
    print(f"disk      up to {size(disk)} of checkpoints")


def _shape(batch: Batch) -> Hashable:
    """What the cost of a step depends on. Of a rate or a weight, that is only whether it is 0."""
    configuration = batch.runs[0].configuration
    agent, run = vars(configuration.agent), configuration.run
    sizes = {name: bool(value) if isinstance(value, float) else value for name, value in agent.items()}
    sizes |= {"steps_per_update": agent["steps_per_update"], "anneal_steps": None}
    envs = configuration.training, run.num_envs, run.action_repeat, run.devices
    return type(configuration.agent), len(batch.runs), *envs, *sizes.items()


def _measured(jobs: list[Job], slots: list[Slot]) -> list[Cost]:
    with tempfile.TemporaryDirectory() as folder:
        jobs = [
            dataclasses.replace(job, verb="_time", log=Path(folder, str(number))) for number, job in enumerate(jobs)
        ]
        run_locally(jobs, slots, lambda job: None, "timing")
        return [_cost_in(job) for job in jobs]


def _cost_in(job: Job) -> Cost:
    found = re.search(r"(?m)^cost (.*)", job.log.read_text(errors="replace"))
    if not found:
        raise RunError(f"{job.name} could not be timed: {job.last_words()}")
    return Cost(*json.loads(found[1]))


def _seconds(run: PlannedRun, cost: Cost) -> float:
    agent, settings = run.configuration.agent, run.configuration.run
    schedule = Schedule.of(agent, settings)
    made = max((checkpoint.step for checkpoint in Checkpoints(run.folder.checkpoints).newest_first()), default=0)
    evaluating = cost.evaluating_seconds(schedule, settings, agent.unroll_length)
    return cost.training_seconds(schedule, made) + evaluating * max(1 - made / schedule.total_steps, 0)


def _longest(seconds: list[float], slots: int) -> float:
    """Each job goes to the slot that is free first."""
    ends = [0.0] * slots
    for own in seconds:
        heapq.heapreplace(ends, ends[0] + own)
    return max(ends)
