"""Runs jobs side by side on this machine: each on a GPU or a share of one, or on a share of the cores."""

import contextlib
import os
import subprocess
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from importlib.metadata import entry_points, version
from importlib.util import find_spec

import numpy as np

from ..errors import UserError
from ..runs.signals import PARENT, Stopped, StopRequests
from ..training.machine import MEMORY_FRACTIONS, gpu_names, host_memory, usable_cores
from .job import Job

_POLL_SECONDS = 0.2
_BYTES_FOR_A_JOB = 4e9


@dataclass(frozen=True)
class Slot:
    """What one job at a time may use."""

    gpus: tuple[str, ...] = ()
    cores: tuple[int, ...] = ()
    sharers: int = 1
    """The jobs that its GPUs hold at once."""

    def __str__(self) -> str:
        return f"GPU {','.join(self.gpus)}" if self.gpus else f"core {','.join(map(str, self.cores))}"

    def start(self, job: Job) -> "subprocess.Popen[bytes]":
        environment = os.environ | {PARENT: str(os.getpid())}
        if self.gpus:
            own = {"CUDA_VISIBLE_DEVICES": ",".join(self.gpus)}
            limits = {name: float(os.environ[name]) for name in MEMORY_FRACTIONS if name in os.environ}
            return job.start(
                env=environment | own | {name: f"{all_ / self.sharers:.3g}" for name, all_ in limits.items()}
            )
        with _pinned_to(self.cores):
            return job.start(env=environment)


def local_slots(jobs: int, at_once: int | None, devices: int, on_gpus: bool = True) -> list[Slot]:
    gpus, cores = visible_gpus() if on_gpus else [], usable_cores()
    if gpus:
        if devices > len(gpus):
            raise UserError(f"--devices {devices} is more than the {len(gpus)} GPUs here.")
        groups = [tuple(gpus[i : i + devices]) for i in range(0, len(gpus) - devices + 1, devices)]
        taken = [groups[number % len(groups)] for number in range(min(jobs, at_once or len(groups)))]
        return [Slot(gpus=group, sharers=taken.count(group)) for group in taken]
    fitting = max(min(len(cores) // devices, int(host_memory() // _BYTES_FOR_A_JOB)), 1)
    count = max(min(jobs, at_once or fitting), 1)
    shares = np.array_split(np.resize(cores, max(count, len(cores))), count)
    return [Slot(cores=tuple(share.tolist())) for share in shares]


def visible_gpus() -> list[str]:
    """The GPUs that JAX can use, through a plug-in or through a jaxlib built with CUDA, as JaxGCRL's own is."""
    has_support = entry_points(group="jax_plugins") or find_spec("jax_plugins") or "cuda" in version("jaxlib")
    return gpu_names() if has_support and os.environ.get("JAX_PLATFORMS") != "cpu" else []


def run_locally(jobs: list[Job], slots: list[Slot], on_end: Callable[[Job], None], doing: str = "started") -> None:
    """A signal is passed on to the running jobs, which save and leave; then Stopped is raised."""
    waiting, free = list(jobs), list(slots)
    running: dict[subprocess.Popen[bytes], tuple[Job, Slot]] = {}
    with StopRequests() as stop, _stopped_at_the_end(running):
        while (waiting or running) and not stop.received:
            while waiting and free:
                job, slot = waiting.pop(0), free.pop(0)
                print(f"{doing:10}{job.name} on {slot}", flush=True)
                running[slot.start(job)] = job, slot
            time.sleep(_POLL_SECONDS)
            for process in [process for process in running if process.poll() is not None]:
                job, slot = running.pop(process)
                free.append(slot)
                on_end(job)
    if stop.received:
        raise Stopped(stop.received, "The same command goes on with what is unfinished.")


@contextlib.contextmanager
def _stopped_at_the_end(running: Collection["subprocess.Popen[bytes]"]) -> Iterator[None]:
    """After an error too, or the jobs would train on unseen, and hold their folders against the next command."""
    try:
        yield
    finally:
        for process in running:
            process.terminate()
        for process in running:
            process.wait()


@contextlib.contextmanager
def _pinned_to(cores: tuple[int, ...]) -> Iterator[None]:
    """A child inherits this thread's cores, and sizes its thread pools by them."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    usual = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    try:
        yield
    finally:
        os.sched_setaffinity(0, usual)
