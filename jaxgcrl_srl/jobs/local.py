"""Runs jobs side by side on this machine: one to a GPU, or one to a share of the cores."""

import contextlib
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import entry_points

import numpy as np
import psutil

from ..errors import UserError
from ..training.devices import usable_cores
from ..training.signals import Stopped, StopRequests
from .job import Job

_POLL_SECONDS = 0.2
_BYTES_FOR_A_JOB = 4e9


@dataclass(frozen=True)
class Slot:
    """What one job at a time may use."""

    gpus: tuple[str, ...] = ()
    cores: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"GPU {','.join(self.gpus)}" if self.gpus else f"core {','.join(map(str, self.cores))}"

    def start(self, job: Job) -> "subprocess.Popen[bytes]":
        if self.gpus:
            return job.start(env=os.environ | {"CUDA_VISIBLE_DEVICES": ",".join(self.gpus)})
        with _pinned_to(self.cores):
            return job.start()


def local_slots(jobs: int, at_once: int | None, devices: int) -> list[Slot]:
    gpus, cores = visible_gpus(), usable_cores()
    if gpus:
        if devices > len(gpus):
            raise UserError(f"--devices {devices} is more than the {len(gpus)} GPUs here.")
        groups = [Slot(gpus=tuple(gpus[i : i + devices])) for i in range(0, len(gpus) - devices + 1, devices)]
        return groups[: min(jobs, at_once or jobs)]
    fitting = max(min(len(cores) // devices, int(psutil.virtual_memory().total // _BYTES_FOR_A_JOB)), 1)
    count = max(min(jobs, at_once or fitting), 1)
    shares = np.array_split(np.resize(cores, max(count, len(cores))), count)
    return [Slot(cores=tuple(share.tolist())) for share in shares]


def visible_gpus() -> list[str]:
    """Found without starting JAX on them, which would take their memory from the jobs."""
    if os.environ.get("JAX_PLATFORMS") == "cpu" or not entry_points(group="jax_plugins"):
        return []
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    listed = subprocess.run(
        ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"], capture_output=True, text=True
    )
    return listed.stdout.split() if listed.returncode == 0 else []


def run_locally(jobs: list[Job], slots: list[Slot], on_end: Callable[[Job], None]) -> None:
    """A signal is passed on to the running jobs, which save and leave; then Stopped is raised."""
    waiting, free = list(jobs), list(slots)
    running: dict[subprocess.Popen[bytes], tuple[Job, Slot]] = {}
    with StopRequests() as stop:
        while (waiting or running) and not stop.received:
            while waiting and free:
                job, slot = waiting.pop(0), free.pop(0)
                print(f"started   {job.name} on {slot}", flush=True)
                running[slot.start(job)] = job, slot
            time.sleep(_POLL_SECONDS)
            for process in [process for process in running if process.poll() is not None]:
                job, slot = running.pop(process)
                free.append(slot)
                on_end(job)
        for process in running:
            process.terminate()
        for process in running:
            process.wait()
    if stop.received:
        raise Stopped(stop.received, "The same command goes on with what is unfinished.")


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
