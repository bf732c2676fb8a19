"""Runs jobs as a Slurm array through submitit. A pre-empted or timed-out job saves, requeues and resumes."""

import contextlib
import getpass
import json
import os
import re
import shutil
import subprocess
import time
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import submitit

from ..errors import RunError, UserError, require_range
from ..runs.signals import STOP_SIGNALS
from ..store.folder import replace_file
from .job import Job

_POLL_SECONDS = 10
_CLUSTERS = "--clusters"
_MOST_REQUEUES_FOR_TIME = 1000
_ALWAYS_SET = ("array", "output", "error", "open_mode", "requeue", "wait")
# After SBATCH_, sbatch's variable for an option has the option's name, but for these.
_VARIABLES = {"time": "TIMELIMIT", "signal_delay_s": "SIGNAL", "array": "ARRAY_INX", "requeue": "REQUEUE NO_REQUEUE"}
_VARIABLES |= {
    "mem": "MEM_PER_NODE MEM_PER_CPU MEM_PER_GPU",
}
_VARIABLES |= dict.fromkeys(("gpus", "gpus_per_node", "gpus_per_task", "gres"), "GPUS_PER_NODE GPUS GPUS_PER_TASK")
_VARIABLES["gres"] += " GRES"


@dataclass(frozen=True)
class Slurm:
    """What each run asks of the cluster."""

    slurm: bool = False
    """Submit the runs as a Slurm job array, and wait for them."""
    partition: str | None = None
    """Slurm's partition."""
    account: str | None = None
    """Slurm's account."""
    qos: str | None = None
    """Slurm's quality of service."""
    constraint: str | None = None
    """Features that the nodes must have."""
    gpu_type: str | None = None
    """The kind of GPU, as the cluster names it, such as a100."""
    setup: tuple[str, ...] = ()
    """Shell lines to run in the job before training, such as "module load cuda"."""
    sbatch: tuple[str, ...] = ()
    """Any other options of sbatch, without their dashes, such as exclude=node7 or exclusive."""
    time: str = "12:00:00"
    """How long a job runs before it saves and requeues: minutes, HH:MM:SS or DAYS-HH:MM:SS."""
    warning_seconds: int = 120
    """How long before that limit the job is told to save. Leave room for an iteration and a checkpoint."""
    gpus: int = 1
    """GPUs on each node; 0 for none. A run uses all that it gets."""
    nodes: int = 1
    """Nodes that each run spans."""
    tasks_per_node: int = 1
    """Processes on each node."""
    cpus: int = 4
    """Cores for each process."""
    mem_gb: int | None = None
    """Memory on each node."""

    def __post_init__(self) -> None:
        require_range(self, "nodes tasks_per_node cpus mem_gb warning_seconds", 1)
        require_range(self, "gpus", 0)
        if self.warning_seconds >= 60 * self.minutes:
            raise UserError(f"--time {self.time} leaves no time before --warning-seconds {self.warning_seconds}.")
        for option in self.sbatch:
            if not re.fullmatch(r"[a-z][a-z_-]*(=[^\n]+)?", option):
                raise UserError(f"--sbatch takes name=value or a name alone, as in exclude=node7, not {option!r}.")
        if self.gpus % self.tasks_per_node:
            raise UserError(f"--gpus {self.gpus} must be a multiple of --tasks-per-node {self.tasks_per_node}.")

    @property
    def minutes(self) -> int:
        if self.time.isdecimal():
            return int(self.time)
        parts = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", self.time)
        if not parts:
            raise UserError(f"--time takes minutes, HH:MM:SS or DAYS-HH:MM:SS, not {self.time!r}.")
        days, hours, minutes, seconds = map(int, parts.groups("0"))
        return (24 * days + hours) * 60 + minutes + (seconds > 0)

    @property
    def options(self) -> dict[str, Any]:
        """Those of --sbatch, under submitit's spelling, so that each replaces ours of that name."""
        return {name.replace("-", "_"): value or True for name, _, value in (o.partition("=") for o in self.sbatch)}

    @property
    def has_own_gpu_request(self) -> bool:
        """Whether --sbatch asks for GPUs. Slurm refuses two requests, or adds them up."""
        resources = (str(self.options.get(name, "")) for name in ("gres", "tres_per_task"))
        return any("gpu" in each for each in resources) or any(name.startswith("gpus") for name in self.options)

    @property
    def clusters(self) -> str | None:
        named = self.options.get("clusters") or self.options.get("cluster")
        return named or os.environ.get("SBATCH_CLUSTERS")

    @property
    def devices(self) -> int:
        return self.nodes * (self.gpus or self.tasks_per_node)


class _Task:
    """What submitit runs in each process of a job."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._process: subprocess.Popen[bytes] | None = None

    def __call__(self) -> None:
        self._process = self._job.start(*_distributed_flags())
        status = self._wait()
        if -status in STOP_SIGNALS or status - 128 in STOP_SIGNALS:
            # Slurm stopped it. To return now would tell Slurm that the job is over, when it is about to be requeued.
            time.sleep(120)
        if status:
            raise RunError(f"the run ended with status {status}; see {self._job.log}")

    def checkpoint(self) -> Any:
        """submitit calls this on Slurm's warning, and requeues the job if it returns one."""
        if not self._job.resumes:
            # It would only start again, and meet the same limit.
            return None
        if self._process:
            self._process.terminate()
            self._wait()
        return submitit.helpers.DelayedSubmission(_Task(self._job))

    def _wait(self) -> int:
        """By polling: `checkpoint` runs in a signal handler, and would deadlock inside Popen.wait's lock."""
        assert self._process
        while self._process.poll() is None:
            time.sleep(0.2)
        return self._process.returncode


def _distributed_flags() -> list[str]:
    here = submitit.JobEnvironment()
    if here.num_tasks == 1:
        return []
    # Every process of the job derives the same port, below the range that the system hands out.
    port = 20_000 + zlib.crc32(here.job_id.encode()) % 10_000
    host = here.hostnames[0] if here.num_nodes > 1 else "127.0.0.1"
    return [f"--coordinator={host}:{port}", f"--process-id={here.global_rank}"]


def check_slurm_can_run(out: Path) -> None:
    if "%" in str(out.resolve()):
        raise UserError(f"Slurm reads the % in {out.resolve()} as a pattern. Choose an --out whose path has none.")
    if not all(map(shutil.which, ("sbatch", "squeue", "srun"))):
        raise UserError("--slurm needs sbatch, srun and squeue, and they are not here. Run this on a login node.")


def run_on_slurm(jobs: list[Job], slurm: Slurm, at_once: int | None, out: Path, on_end: Callable[[Job], None]) -> None:
    """Submits those jobs that are not in the queue already, and waits for all of them."""
    ledger = out / "slurm" / "jobs.json"
    ids: dict[str, str] = json.loads(ledger.read_bytes()) if ledger.exists() else {}
    # Remembered, so that a later command without the option still finds these jobs alive.
    clusters = ids[_CLUSTERS] = ",".join(
        sorted({*f"{ids.get(_CLUSTERS, '')},{slurm.clusters or ''}".split(",")} - {""})
    )
    queued = _queued(clusters)
    new = [job for job in jobs if ids.get(job.name) not in queued]
    # Requeueing is an option of a whole array.
    for array in filter(None, ([job for job in new if job.resumes == resumes] for resumes in (True, False))):
        ids |= {job.name: id_ for job, id_ in zip(array, _submit(array, slurm, at_once, ledger.parent), strict=True)}
        replace_file(ledger, json.dumps(ids, indent=1))
    for job in jobs:
        print(f"{'submitted' if job in new else 'queued   '} {job.name} as job {ids[job.name]}")
    print("Waiting. Ctrl-C leaves the jobs in the queue, and the same command waits for them again.", flush=True)
    while jobs:
        time.sleep(_POLL_SECONDS)
        try:
            queued = _queued(clusters)
        except RunError:
            continue
        for job in jobs:
            if ids[job.name] not in queued:
                on_end(job)
        jobs = [job for job in jobs if ids[job.name] in queued]


def _submit(jobs: list[Job], slurm: Slurm, at_once: int | None, folder: Path) -> list[str]:
    executor = submitit.SlurmExecutor(folder, max_num_timeout=_MOST_REQUEUES_FOR_TIME)
    wanted = {
        "job_name": "jaxgcrl",
        "partition": slurm.partition,
        "account": slurm.account,
        "qos": slurm.qos,
        "constraint": slurm.constraint,
        "setup": list(slurm.setup),
        # Since Slurm 22.05, srun does not always take this from the job.
        "srun_args": [f"--cpus-per-task={slurm.cpus}"],
        "time": slurm.minutes,
        "signal_delay_s": slurm.warning_seconds,
        "nodes": slurm.nodes,
        "ntasks_per_node": slurm.tasks_per_node,
        "cpus_per_task": slurm.cpus,
        "gpus_per_node": f"{slurm.gpu_type}:{slurm.gpus}" if slurm.gpu_type and slurm.gpus else slurm.gpus,
        "mem": slurm.mem_gb and f"{slurm.mem_gb}G",
        "array_parallelism": at_once,
        "additional_parameters": {"requeue" if jobs[0].resumes else "no-requeue": True} | slurm.options,
    }
    if slurm.has_own_gpu_request:
        del wanted["gpus_per_node"]
    wanted = {name: value for name, value in wanted.items() if value}
    executor.update_parameters(**wanted)
    try:
        with _without_overrides([*wanted, *slurm.options]):
            return [submitted.job_id for submitted in executor.submit_array([_Task(job) for job in jobs])]
    except submitit.core.utils.FailedJobError as error:
        raise UserError(f"Slurm refused the jobs: {' '.join(str(error).split())}") from error


@contextlib.contextmanager
def _without_overrides(options: list[str]) -> Iterator[None]:
    """Hides the variables that would beat these options of the script, and those of a job that this command runs in."""
    is_inside = "SLURM_JOB_ID" in os.environ
    names = [name for name in os.environ if is_inside and name.startswith(("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_"))]
    names += ["CUDA_VISIBLE_DEVICES"] * ("CUDA_VISIBLE_DEVICES" in os.environ)
    variables = (_VARIABLES.get(name, name.upper()).split() for name in (*options, *_ALWAYS_SET))
    names += {f"SBATCH_{name}" for own in variables for name in own} & set(os.environ)
    hidden = {name: os.environ.pop(name) for name in names if name not in ("SLURM_CONF", "SLURM_CONF_SERVER")}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _queued(clusters: str) -> set[str]:
    """Asked of squeue, since submitit's own answer needs Slurm's accounting, which not every cluster has."""
    command = ["squeue", "--all", "--noheader", "--array", "--format=%i", f"--user={getpass.getuser()}"]
    command += [f"--clusters={clusters}"] * bool(clusters)
    # The user's own defaults for squeue could filter a live job out.
    plain = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    listed = subprocess.run(command, capture_output=True, text=True, env=plain)
    if listed.returncode:
        raise RunError(f"squeue failed: {listed.stderr.strip()}")
    return set(listed.stdout.split())
