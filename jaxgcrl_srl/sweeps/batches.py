"""A planned run, and the runs that share one job."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import UserError
from ..grouping import bunch
from ..runs.together import cell_of
from ..settings.configuration import Build, Configuration
from ..store.folder import RunFolder
from ..store.migrations import Config
from .job import NEXT_RUN, Job


@dataclass(frozen=True)
class PlannedRun:
    job: Job
    configuration: Configuration
    build: Build

    @property
    def folder(self) -> RunFolder:
        return RunFolder(self.configuration.run.folder)

    def status(self) -> str:
        """new, unfinished or finished. Refuses a folder that holds a run with other settings."""
        if not (self.folder.config_file.exists() and (stored := self.stored_in(self.folder))):
            return "new"
        as_long = stored["total_env_steps"] == self.configuration.run.total_env_steps
        return "finished" if as_long and self.folder.is_finished() else "unfinished"

    def stored_in(self, folder: RunFolder) -> Config:
        """The folder's settings, if they are this run's."""
        return self.configuration.check_continues(folder, self._config)

    @functools.cached_property
    def _config(self) -> Config:
        envs = self.configuration.make_envs(self.build)
        return self.configuration.for_env(envs[0]).to_config(*envs)


class Batch(NamedTuple):
    """The runs that one job trains."""

    job: Job
    runs: list[PlannedRun]


def batches(runs: list[PlannedRun], together: bool) -> list[Batch]:
    """With `together`, the seeds of a cell share a job, if their agent is on our loop."""

    def batch(seeds: list[PlannedRun]) -> Batch:
        if len(seeds) == 1:
            return Batch(seeds[0].job, seeds)
        job, others = seeds[0].job, f"+{len(seeds) - 1}"
        arguments = tuple(word for run in seeds for word in (*run.job.arguments, NEXT_RUN))
        log = job.log.with_stem(job.log.stem + others)
        return Batch(Job(job.name + others, arguments, log, job.devices, job.resumes, "_seeds"), seeds)

    if together and any(run.job.devices > 1 for run in runs):
        raise UserError("--vmap-seeds puts several runs on one device, so it does not go with several --devices.")
    cells = bunch(runs, lambda run: cell_of(run.configuration) if together and run.job.resumes else run.job.name)
    return list(map(batch, cells))
