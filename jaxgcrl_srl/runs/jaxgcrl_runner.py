"""Trains one of JaxGCRL's own agents, by its own code, in a run folder of ours."""

import functools
import logging

import jax
import numpy as np

from ..envs.task import Task
from ..errors import RunError, UserError
from ..store.checkpoints import Checkpoints, save_snapshot
from ..training.algorithm import Metrics, Params
from ..training.devices import Devices
from ..training.probe import probe
from ..training.trainer import check_replay_fits
from ..upstream import own_agents
from ..upstream.contrastive import FAULTS
from .display import show_summary, size
from .runner import Runner, Watch

log = logging.getLogger(__name__)


class JaxGCRLRunner(Runner):
    def train(self) -> None:
        agent, run, task = self.configuration.agent, self.configuration.run, Task.of(self.train_env)
        own_agents.check_settings(agent, run)
        for fault in filter(
            None, (FAULTS.get(getattr(agent, name, "")) for name in ("energy_fn", "contrastive_loss_fn"))
        ):
            log.warning(f"{fault}. This run keeps that fault; --agent scaled_crl corrects it.")
        devices, epochs = Devices(run.devices), own_agents.plan_epochs(agent, run)
        replay = own_agents.replay_bytes(agent, run, task.observation_size, task.action_size)
        check_replay_fits(replay // devices.count, devices.memory())
        with self._claimed(epochs.steps_after(epochs.count)) as config:
            if self.folder.is_finished():
                if self.folder.config()["total_env_steps"] != run.total_env_steps:
                    raise UserError(
                        f"{self.folder.path} holds results of JaxGCRL's {agent.title}, which cannot resume or extend "
                        "a run. They are left as they are; choose another --run-dir."
                    )
                print(f"This run has already made its {config['planned_steps']:,} steps.")
                return
            if self.folder.rows():
                print(f"This run starts again. Its unfinished results are now in {self.folder.set_results_aside()}.")
            self.folder.write_config(config)
            show_summary(self.configuration, config, self.train_env, devices.describe(), size(replay))
            print(f"JaxGCRL's {agent.title} cannot resume if it is stopped. Compiling…", flush=True)
            probe(self.train_env, run.episode_length)
            with self._watched(config, 0, 0) as watch:
                record = functools.partial(self._record, [], watch)
                own_agents.train(agent, run, self.train_env, self.eval_env, record)

    def _record(self, rows: list[Metrics], watch: Watch, row: Metrics, params: Params) -> None:
        losses = [value for name, value in row.items() if name.endswith("loss")]
        if not all(np.isfinite(values).all() for values in jax.tree.leaves((params, losses))):
            raise RunError(f"the loss is not finite (NaN or infinity) at step {row['step']:,}.")
        if self.configuration.run.keep_snapshots:
            save_snapshot(self.folder.snapshots, row["step"], params)
        Checkpoints(self.folder.checkpoints).save(row["step"], params)
        rows.append(row)
        self.folder.write_rows(rows)
        watch(row["step"], row, lambda: params)
