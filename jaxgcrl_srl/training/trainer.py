"""The compiled programs of a run: unroll, store and learn.

All of a run's state is one pytree, and each random key comes from the seed and the iteration's number. So a run goes
on exactly from any iteration, and no evaluation, checkpoint or change of length alters what it learns.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env
from flax import struct

from ..data import exploration
from ..data.replay import ReplayBuffer, Transitions
from ..envs.checks import check_same_task
from ..envs.facts import task_of
from ..envs.ground import without_walls
from ..envs.task import Facts, Task
from ..errors import UserError, flag, require_range
from .algorithm import Algorithm, Learner, Metrics, Params, Schedule
from .devices import REPEATED, SPLIT, Devices, to_host
from .evaluation import Rollouts
from .machine import MEMORY_FRACTIONS, host_memory
from .rollout import Behaviour, Episodes, Workers, key_of
from .simulator import Simulator

_INIT, _COLLECT, _LEARN, EVALUATE, _RANDOMISE = range(5)
# An evaluation keeps each step's achieved goal, flags and metrics, twice over while it joins them.
_BYTES_FOR_A_STEP = 200
# Less may be an object that settles where it was put.
_HALF_WIDTHS_THAT_ARE_A_MOVE = 0.5


@struct.dataclass
class TrainState:
    learner: Learner
    episodes: Episodes
    replay: ReplayBuffer


class Trainer:
    """Building one checks the settings against the environments and the devices, and compiles nothing."""

    def __init__(
        self,
        agent: Algorithm,
        config: Any,
        train_env: Env,
        eval_env: Env,
        randomization_fn: Callable[..., Any] | None = None,
        facts: Facts | None = None,
    ) -> None:
        """`config` is JaxGCRL's RunConfig or our RunSettings. `facts` are those of `train_env`, if they are known."""
        require_range(config, "total_env_steps episode_length num_envs num_eval_envs num_evals action_repeat", 1)
        self.agent, self.config, self.schedule = agent, config, Schedule.of(agent, config)
        self.task = dataclasses.replace(Task.of(train_env), facts=facts) if facts else task_of(train_env)
        self.devices = Devices(_device_count(config))
        length = getattr(config, "train_episode_length", None) or config.episode_length
        self.collectors = self.evaluators = self._workers(train_env, config.num_envs, length, randomization_fn, 0)
        is_alike = eval_env is train_env and (config.num_eval_envs, config.episode_length) == (config.num_envs, length)
        if randomization_fn or not is_alike:
            self.evaluators = self._workers(eval_env, config.num_eval_envs, config.episode_length, randomization_fn, 1)
        self.simulator = self.collectors.simulator
        self._check()
        self._unrolls = {self.evaluators: "evaluation"} | {self.collectors: "unroll"}
        if self.schedule.practice:
            open_ground = self._workers(without_walls(train_env), config.num_envs, length, randomization_fn, 0)
            self._unrolls[open_ground] = "practice"

    def _workers(
        self, env: Env, count: int, length: int, randomization_fn: Callable[..., Any] | None, number: int
    ) -> Workers:
        simulator = Simulator(env, length, self.config.action_repeat)
        if randomization_fn:
            if self.devices.count > 1:
                raise UserError("a randomization_fn works on one device only.")
            simulator.randomise(randomization_fn, key_of((self.config.seed, _RANDOMISE, number)), count)
        agent = self.agent
        act, next_goal = functools.partial(agent.act_chunk, self.task), functools.partial(agent.next_goal, self.task)
        fixed_eval, gripper = getattr(self.config, "fixed_eval", False), self.task.facts.gripper
        in_hand = (gripper, agent.start_in_hand) if gripper and agent.start_in_hand and not number else None
        behaviour = Behaviour(act, agent.chunk, next_goal, agent.fixed_starts, fixed_eval, in_hand=in_hand)
        return Workers(simulator, behaviour, count, agent.unroll_length, self.devices)

    def _check(self) -> None:
        check_same_task(self.task, self.evaluators.task, "the evaluation environment")
        self.agent.check(min(self.simulator.episode_steps, self.evaluators.simulator.episode_steps))
        self.agent.check_task(self.task)
        for settings, name in ((self.config, "num_envs"), (self.config, "num_eval_envs"), (self.agent, "batch_size")):
            if getattr(settings, name) % self.devices.count:
                size = getattr(settings, name)
                raise UserError(f"{flag(name)} {size} must be a multiple of --devices {self.devices.count}.")
        check_replay_fits(self.replay_bytes() // self.devices.count, self.devices.memory())
        _check_fits("the networks need", 2 * self.network_bytes(), self.devices.memory(), "--h-dim or --depth")
        steps = self.config.num_eval_envs * self.evaluators.simulator.episode_steps
        _check_fits(
            "an evaluation needs", _BYTES_FOR_A_STEP * steps, host_memory(), "--num-eval-envs or --episode-length"
        )
        if self.config.num_envs * self.agent.max_replay_size >= 2**31 * self.devices.count:
            raise UserError("a device's replay buffer holds under 2³¹ steps. Lower --max-replay-size or --num-envs.")

    def replay_bytes(self) -> int:
        return _bytes(jax.eval_shape(self._empty_replay))

    def network_bytes(self) -> int:
        """With the optimisers' state."""
        return _bytes(self.shapes.learner)

    @functools.cached_property
    def shapes(self) -> TrainState:
        """The state's shapes, each with the sharding that it has on the devices."""
        return jax.tree.map(_placed, self._shardings, jax.eval_shape(self._start, self._numbers(4)))

    def for_seed(self, seed: int) -> "Trainer":
        """It shares all that has been traced and compiled."""
        twin = copy.copy(self)
        twin.config = dataclasses.replace(self.config, seed=seed)
        return twin

    def start(self) -> TrainState:
        return self._start(self._seeds(_INIT, 0))

    def lowered(self) -> Iterator[tuple[str, jax.stages.Lowered]]:
        """Each program of the run, by name, traced and ready to compile."""
        state, params = self.shapes, self.shapes.learner.params
        seeds, exploring = self._numbers(4), self._numbers()
        for workers, name in self._unrolls.items():
            episodes = _placed(self.devices.split, jax.eval_shape(workers.unstarted))
            yield self._lowered(name, workers.program, seeds, exploring, params, episodes)
        yield self._lowered("update", self._update, seeds, state.learner, state.replay)
        yield self._lowered(
            "store", self._store, state.replay, _placed(self.devices.split, self.collectors.transitions)
        )

    def _lowered(self, name: str, program: Any, *arguments: Any) -> tuple[str, jax.stages.Lowered]:
        return name, program.lower(*arguments)

    def compile(self, programs: Iterable[tuple[str, jax.stages.Lowered]] = ()) -> None:
        """Compiles the programs side by side, each while the next is traced, before any iteration is timed."""
        with ThreadPoolExecutor() as pool:
            jobs = {name: pool.submit(program.compile) for name, program in programs or self.lowered()}
        self._programs = {name: job.result() for name, job in jobs.items()}
        self._use_programs()
        needed = self.replay_bytes() // self.devices.count + self.network_bytes() + self.temporary_bytes()
        flags = "--max-replay-size, --num-envs or --batch-size"
        _check_fits("the replay buffer, the networks and the programs need", needed, self.devices.memory(), flags)

    def _use_programs(self) -> None:
        self.evaluators.program = self._programs.get("evaluation", self._programs["unroll"])

    def temporary_bytes(self) -> int:
        """The most that a compiled program takes on a device while it runs. On a CPU, JAX 0.4.25 reports 0."""
        reports = (program.memory_analysis() for program in self._programs.values())
        return max(getattr(report, "temp_size_in_bytes", 0) for report in reports)

    def iterate(self, state: TrainState, iteration: int) -> tuple[TrainState, Metrics]:
        """Runs iteration 0, 1, … in the memory of `state`, which must not be used again."""
        learner, losses, exploring = state.learner, {}, self.devices.put(1)
        unroll = self._programs["practice" if iteration < self.schedule.practice else "unroll"]
        episodes, seen = unroll(self._seeds(_COLLECT, iteration), exploring, learner.params, state.episodes)
        if iteration + 1 == self.schedule.practice:
            # The episodes are truncated, since a robot may stand where a wall is about to be.
            episodes = dataclasses.replace(episodes, age=0 * episodes.age)
        replay, counts = self._programs["store"](state.replay, seen.transitions)
        if iteration >= self.schedule.warm_up:
            learner, losses = self._programs["update"](self._seeds(_LEARN, iteration), learner, replay)
        return TrainState(learner, episodes, replay), to_host(counts | losses)

    def evaluate(self, params: Params, iteration: int) -> Rollouts:
        return self.evaluators.evaluate(params, (self.config.seed, EVALUATE, iteration))

    def _seeds(self, purpose: int, iteration: int) -> jax.Array:
        """The seed is an argument, so that all the seeds of an experiment share the compiled programs."""
        return self.devices.put([self.config.seed, purpose, iteration, 0])

    def _numbers(self, *shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.uint32, sharding=self.devices.repeated)

    @property
    def _shardings(self) -> Any:
        parts: list[Any] = [self.devices.repeated, self.devices.split, self.devices.split]
        return TrainState(*parts)

    @functools.cached_property
    def _start(self) -> Callable[..., TrainState]:
        def start(seeds: jax.Array) -> TrainState:
            learner = self.agent.init(self.task, key_of(seeds))
            episodes = Episodes.unstarted(self.simulator, self.config.num_envs, self.agent.chunk)
            return TrainState(learner, episodes, self._empty_replay())

        return jax.jit(start, out_shardings=self._shardings)

    def _empty_replay(self) -> ReplayBuffer:
        lookahead = min(self.agent.lookahead, self.simulator.episode_steps)
        return ReplayBuffer.empty(self.task, self.config.num_envs, self.agent.max_replay_size, lookahead)

    @functools.cached_property
    def _store(self) -> Any:
        def add(_: jax.Array, replay: ReplayBuffer, steps: Transitions) -> tuple[ReplayBuffer, jax.Array]:
            added = replay.add(steps, self.simulator.episode_steps)
            return added, added.travels(self.task, steps)

        def store(replay: ReplayBuffer, steps: Transitions) -> tuple[ReplayBuffer, Metrics]:
            replay, travels = self.devices.each(add, SPLIT, SPLIT)(jax.random.PRNGKey(0), replay, steps)
            has_moved = steps.ended & ~steps.non_finite & (travels > _HALF_WIDTHS_THAT_ARE_A_MOVE)
            return replay, {"blowups": steps.non_finite.sum(), "episodes": steps.ended.sum(), "moved": has_moved.sum()}

        return jax.jit(store, donate_argnums=0, out_shardings=(self.devices.split, self.devices.repeated))

    @functools.cached_property
    def _update(self) -> Any:
        return jax.jit(self._learn, donate_argnums=1, out_shardings=self.devices.repeated)

    def _learn(self, seeds: jax.Array, learner: Learner, replay: ReplayBuffer) -> tuple[Learner, Metrics]:
        agent, task, share = self.agent, self.task, self.agent.batch_size // self.devices.count
        _, _, iteration, _ = seeds.astype(float)
        updates = (iteration - self.schedule.warm_up) * self.schedule.updates_per_iteration
        sample = self.devices.each(
            lambda key, replay, updates: agent.sample_for_step(task, replay, key, share, updates), SPLIT, REPEATED
        )

        def learn(key: jax.Array, learner: Learner, sampled: Any) -> tuple[Learner, Metrics]:
            return agent.train_step(task, learner, sampled, key)

        # The compiler splits any loss rightly, but on CPUs it makes the devices meet for each array's gradient.
        if agent.loss_is_a_mean_of_rows:
            learn = self.devices.each(learn, REPEATED, SPLIT, result=REPEATED)

        def update(learner: Learner, keys: jax.Array) -> tuple[Learner, Any]:
            sampled = sample(keys[0], replay, updates)
            learner, losses = self.devices.whole(learn(keys[1], learner, sampled))
            # Still by row, so that the devices need not meet for these at every update.
            return learner, (losses, _trivial_goals(task, sampled[0]))

        if agent.explore_goals:
            learner = learner.having(exploration=self._goals_to_explore(jax.random.fold_in(key_of(seeds), 1), replay))
        keys = jax.random.split(key_of(seeds), (self.schedule.updates_per_iteration, 2))
        learner, (losses, of_goals) = jax.lax.scan(update, learner, keys)
        # The last update can spoil the parameters while its own loss is finite.
        # Kept whole: where JAX 0.4.25 chose to split these numbers over devices, it took finite ones for NaN.
        leaves = jax.tree.leaves(self.devices.whole((learner.params, losses)))
        numbers = self.devices.whole(jnp.concatenate([leaf.ravel() for leaf in leaves]))
        return learner, {"losses": jax.tree.map(jnp.mean, losses | of_goals), "finite": jnp.isfinite(numbers).all()}

    def _goals_to_explore(self, key: jax.Array, replay: ReplayBuffer) -> exploration.Pool:
        task, share = self.task, exploration.CANDIDATES // self.devices.count
        achieved = self.devices.each(lambda key, replay: task.achieved(replay.sample(task, key, share).state), SPLIT)
        return exploration.pool_from(task, self.devices.whole(achieved(key, replay)), jax.random.fold_in(key, 1))


def _trivial_goals(task: Task, batch: Any) -> Metrics:
    """For each row of the batch. A goal that is met before any action teaches nothing."""
    if (batch.state.shape[1:], jnp.shape(batch.actor_goal)[1:]) != ((task.state_dim,), (task.goal_size,)):
        return {}
    return {"trivial_goal_fraction": task.reached(task.achieved(batch.state), batch.actor_goal).astype(float)}


def check_replay_fits(needed: int, memory: int) -> None:
    _check_fits("the replay buffer needs", needed, memory, "--max-replay-size or --num-envs")


def _check_fits(what: str, needed: int, memory: int, flags: str) -> None:
    if needed > 0.9 * memory:
        limit = f" Of a GPU, JAX takes the fraction in {MEMORY_FRACTIONS[0]}." * (jax.default_backend() == "gpu")
        raise UserError(
            f"{what} {needed / 1e9:,.1f} GB of memory and there are {memory / 1e9:,.1f} GB. Lower {flags}.{limit}"
        )


def _placed(sharding: Any, shapes: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), shapes)


def _device_count(config: Any) -> int:
    if hasattr(config, "devices"):
        return config.devices
    local = jax.local_device_count()
    return min(config.max_devices_per_host or local, local) * jax.process_count()


def _bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
