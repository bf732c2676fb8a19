"""`jaxgcrl compare`: trains a grid of runs, then reports."""

import dataclasses
import json
import logging
import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import jax

from ..agents.registry import BUILT_IN_AGENTS, find_agent
from ..errors import UserError, flag, require_range
from ..grouping import bunch
from ..reports.fairness import unequal_settings
from ..reports.runs import GRID_FILE
from ..reports.style import Style
from ..settings.fields import fields_of
from ..settings.run import RunSettings
from ..store.folder import replace_file
from ..store.lock import locked
from ..store.migrations import Config
from ..sweeps.batches import Batch, PlannedRun, batches
from ..sweeps.estimate import show_estimate
from ..sweeps.grid import Grid, plan
from ..sweeps.grid_flags import earlier_flags, note_flags
from ..sweeps.job import Job
from ..sweeps.local import Slot, local_slots, run_locally, visible_gpus
from ..sweeps.slurm import Slurm, check_slurm_can_run, run_on_slurm
from ..user_code import distinct_names
from .flags import parse_known, parse_settings, setting_of, words_by_setting
from .report import show_report

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Compare:
    """Trains a grid of runs, then reports. Any flag of `jaxgcrl train` goes to the runs that have it."""

    grid: Grid
    cluster: Slurm
    jobs: int | None = None
    """The most runs at once. By default one to a GPU or to a core, or as Slurm sees fit. Runs may share a GPU."""
    vmap_seeds: bool = False
    """Train the seeds of each setting in one compiled program. Each is still an ordinary run folder."""
    estimate: bool = False
    """Time a few iterations on this device, print the grid's hours, memory and disk, and train nothing."""
    dry_run: bool = False
    """Show the plan and stop."""

    def __post_init__(self) -> None:
        require_range(self, "jobs", 1)
        if not self.cluster.slurm and self.cluster != Slurm():
            raise UserError("--partition, --time, --gpus and the other cluster flags need --slurm.")


def main(arguments: Sequence[str]) -> int:
    # The GPUs are for the runs. This setting is not passed on to them.
    jax.config.update("jax_platforms", "cpu")
    flags, train_flags = parse_known(Compare, arguments, "compare")
    if flags.estimate and flags.cluster.slurm:
        raise UserError("--estimate times this machine. Leave out --slurm and its flags, and run it on a compute node.")
    cluster, given = flags.cluster, _settings_of_the_runs(train_flags, flags.grid)
    if cluster.slurm:
        given = {"devices": cluster.devices} | given
    if given.get("cuda", True) and (cluster.gpus or cluster.has_own_gpu_request if cluster.slurm else visible_gpus()):
        # So that a job which cannot use its GPU fails, and does not crawl on the CPU.
        given = {"platform": "gpu"} | given
    runs = plan(flags.grid, given, cluster.nodes * cluster.tasks_per_node)
    try:
        statuses = [run.status() for run in runs]
    except UserError as error:
        raise UserError(_with_our_flags(str(error))) from error
    _show_plan(runs, statuses)
    if "new" in statuses and (earlier := earlier_flags(flags.grid.out, given).keys() - given.keys()):
        print(f"New runs keep this grid's earlier {', '.join(map(flag, sorted(earlier)))}.")
    left = batches([run for run, status in zip(runs, statuses, strict=True) if status != "finished"], flags.vmap_seeds)
    if flags.estimate:
        show_estimate(left, _slots(left, flags))
    if flags.dry_run or flags.estimate:
        return 0
    if cluster.slurm:
        check_slurm_can_run(flags.grid.out)
    _note_plan(flags.grid.out, runs, given)
    failed = _train(left, flags)
    if any(run.folder.config_file.exists() for run in runs):
        show_report(flags.grid.out, Style())
    if failed:
        print(f"\n{len(failed)} of {len(runs)} runs failed. The same command tries them again.", file=sys.stderr)
        for job in failed:
            print(f"  {job.name}: {_with_our_flags(job.last_words())} (see {job.log})", file=sys.stderr)
    return int(bool(failed))


def _settings_of_the_runs(arguments: Sequence[str], grid: Grid) -> Config:
    """Several values for one flag are most likely meant as an axis."""
    values = words_by_setting(arguments)
    hints = {
        name: f"To try each value, use --sweep {flag(name)[2:]}={','.join(words)}."
        for name, words in values.items()
        if len(set(words)) > 1 or re.fullmatch(r"[\w.+-]+(,[\w.+-]+)+", "".join(words))
    }
    agents = [*map(find_agent, grid.agents), *BUILT_IN_AGENTS.values()]
    try:
        given = parse_settings(arguments, agents, "compare", fields_of(Grid))
    except UserError as error:
        known = {name for kind in (RunSettings, *agents) for name in fields_of(kind)} - {"env", "seed", "run_dir"}
        raise UserError(" ".join([str(error), *(hint for name, hint in hints.items() if name in known)])) from error
    for name, count in Counter(setting_of(word) for word in arguments if word.startswith("--")).items():
        if count > 1 and name in hints:
            log.warning(f"{flag(name)} is given {count} times, and only the last counts. {hints[name]}")
    return given


def _with_our_flags(advice: str) -> str:
    """A run's errors name the flags of `train`."""
    advice = advice.replace("--run-dir or --exp-name for a new run", "--out. To keep both, give both values to --sweep")
    return advice.replace("another --run-dir", "another --out")


def _show_plan(runs: list[PlannedRun], statuses: list[str]) -> None:
    width = max(len(run.job.name) for run in runs)
    for run, status in zip(runs, statuses, strict=True):
        print(f"  {run.job.name:{width}}  {run.configuration.run.total_env_steps:>15,} steps  {status}")
    steps, left = sum(run.configuration.run.total_env_steps for run in runs), len(runs) - statuses.count("finished")
    count = "1 run" if len(runs) == 1 else f"{len(runs)} runs"
    presets = " and ".join(dict.fromkeys(run.configuration.preset for run in runs))
    print(f"{count}, {steps:,} steps in all, preset {presets}; {left} to train.", flush=True)
    names = distinct_names(run.configuration.run.env for run in runs)
    for alike in bunch((run.configuration for run in runs), lambda each: each.run.env):
        settings = ({"agent": each.agent_name} | vars(each.run) | vars(each.agent) for each in alike)
        for line in unequal_settings(names[alike[0].run.env], settings):
            log.warning(f"{line} A flag gives every agent the same value.")


def _note_plan(out: Path, runs: list[PlannedRun], given: Config) -> None:
    """So that a report can name the runs that have not started."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        with locked(out, ".report", waits=True):
            replace_file(out / GRID_FILE, json.dumps([run.job.name for run in runs], indent=1) + "\n")
            note_flags(out, given)
    except OSError as error:
        raise UserError(f"cannot write to {out}: {error.strerror}. Choose another --out.") from error


def _train(left: list[Batch], flags: Compare) -> list[Job]:
    """Returns a job for each run that is unfinished at the end, with the log that says why."""
    by_job, failed = dict(left), []

    def on_end(job: Job) -> None:
        for run in by_job[job]:
            try:
                finished = run.status() == "finished"
            except UserError:
                finished = False
            print(f"{'finished ' if finished else 'FAILED   '} {run.job.name}", flush=True)
            if not finished:
                failed.append(dataclasses.replace(run.job, log=job.log))

    if left and flags.cluster.slurm:
        run_on_slurm(list(by_job), flags.cluster, flags.jobs, flags.grid.out, on_end)
    elif left:
        run_locally(list(by_job), _slots(left, flags), on_end)
    return failed


def _slots(left: list[Batch], flags: Compare) -> list[Slot]:
    on_gpus = any(batch.runs[0].configuration.run.platform == "gpu" for batch in left)
    return local_slots(len(left), flags.jobs, left[0].job.devices if left else 1, on_gpus)
