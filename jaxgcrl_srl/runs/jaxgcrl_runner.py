"""Trains one of JaxGCRL's own agents, by its own code, in a run folder of ours."""

import functools
import time

import jax
import numpy as np

from ..envs.episodes import AsBraxEpisodes, EpisodeRules
from ..envs.task import Task
from ..errors import UserError
from ..store.checkpoints import Checkpoints, save_snapshot
from ..training.algorithm import Metrics, Params
from ..training.devices import Devices
from ..training.evaluation import Arrivals, Diverged, goal_test_doubts, summarise
from ..training.rollout import Behaviour, Workers
from ..training.simulator import Simulator
from ..training.trainer import EVALUATE, check_replay_fits
from ..upstream import own_agents
from .display import show_summary, size
from .runner import Runner, Watch


class JaxGCRLRunner(Runner):
    def train(self) -> None:
        agent, run, task = self.configuration.agent, self.configuration.run, Task.of(self.train_env)
        own_agents.check_settings(agent, run)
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
            with self._watched(config, 0, 0) as watch:
                record = functools.partial(self._record, [], watch, self._evaluators(task))
                rules = EpisodeRules(self.train_env, own_agents.training_length(run), run.action_repeat)
                own_agents.train(agent, run, AsBraxEpisodes(rules), record)

    def _evaluators(self, task: Task) -> Workers:
        agent, run = self.configuration.agent, self.configuration.run
        simulator = Simulator(self.eval_env, run.episode_length, run.action_repeat)
        behaviour = Behaviour(lambda params, seen, _: agent.act_chunk(task, params, seen), fixed_eval=run.fixed_eval)
        return Workers(simulator, behaviour, run.num_eval_envs, min(simulator.episode_steps, 50), Devices(1))

    def _scores(self, evaluators: Workers, params: Params, rows: list[Metrics], step: int) -> Metrics:
        """With the timings that JaxGCRL's evaluator gives."""
        run, started = self.configuration.run, time.perf_counter()
        rollouts = evaluators.evaluate(params, (run.seed, EVALUATE, len(rows)))
        self.folder.write_arrivals(step, Arrivals.of(rollouts))
        if run.action_repeat == 1 and (doubts := goal_test_doubts(rollouts)):
            self.folder.note({"doubts": list(dict.fromkeys([*self.folder.config()["doubts"], *doubts]))})
        seconds, before = time.perf_counter() - started, rows[-1]["eval/walltime"] if rows else 0.0
        timings = {"eval/epoch_eval_time": seconds, "eval/walltime": before + seconds}
        timings["eval/sps"] = run.num_eval_envs * run.episode_length / seconds
        return summarise(rollouts, 1) | timings

    def _record(self, rows: list[Metrics], watch: Watch, evaluators: Workers, row: Metrics, params: Params) -> None:
        losses = [value for name, value in row.items() if name.endswith("loss")]
        if not all(np.isfinite(values).all() for values in jax.tree.leaves((params, losses))):
            raise Diverged(f"the loss is not finite (NaN or infinity) at step {row['step']:,}.")
        row |= self._scores(evaluators, params, rows, row["step"])
        if self.configuration.run.keep_snapshots:
            save_snapshot(self.folder.snapshots, row["step"], params)
        Checkpoints(self.folder.checkpoints).save(row["step"], params)
        rows.append(row)
        self.folder.write_rows(rows)
        watch(row["step"], row, lambda: params)
