"""The compiled programs of a run: collect, learn and evaluate.

All of a run's state is one pytree, and each random key comes from the seed and the iteration's number. So a run goes
on exactly from any iteration, and no evaluation, checkpoint or change of length alters what it learns.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env
from flax import struct

from ..envs.checks import check_same_task
from ..envs.task import Task
from ..errors import UserError, flag, require_range
from .algorithm import Algorithm, Learner, Metrics, Params
from .devices import REPEATED, SPLIT, Devices, to_host
from .evaluation import Rollouts, roll_out
from .replay import Replay
from .rollout import Episodes, unroll
from .schedule import Schedule
from .simulator import Simulator

_INIT, _COLLECT, _LEARN, _EVALUATE, _RANDOMISE = range(5)


@struct.dataclass
class TrainState:
    learner: Learner
    episodes: Episodes
    replay: Replay


class Trainer:
    """Building one checks the settings against the environments and the devices, and compiles nothing."""

    def __init__(
        self,
        agent: Algorithm,
        config: Any,
        train_env: Env,
        eval_env: Env,
        randomization_fn: Callable[..., Any] | None = None,
    ) -> None:
        """`config` is JaxGCRL's RunConfig or our RunSettings."""
        require_range(config, "total_env_steps episode_length num_envs num_eval_envs num_evals action_repeat", 1)
        self.agent, self.config, self.schedule = agent, config, Schedule.of(agent, config)
        self.task, self.eval_task = Task.of(train_env), Task.of(eval_env)
        self.devices = Devices(_device_count(config))
        self.simulator = self.eval_simulator = Simulator(train_env, config.episode_length, config.action_repeat)
        if eval_env is not train_env:
            self.eval_simulator = Simulator(eval_env, config.episode_length, config.action_repeat)
        if randomization_fn:
            self._randomise(randomization_fn)
        self._check()

    def _randomise(self, randomization_fn: Callable[..., Any]) -> None:
        if self.devices.count > 1:
            raise UserError("a randomization_fn works on one device only.")
        train_key, eval_key = self._key(_RANDOMISE, 0), self._key(_RANDOMISE, 1)
        self.simulator = self.simulator.randomised(randomization_fn, train_key, self.config.num_envs)
        self.eval_simulator = self.eval_simulator.randomised(randomization_fn, eval_key, self.config.num_eval_envs)

    def _check(self) -> None:
        check_same_task(self.task, self.eval_task, "the evaluation environment")
        self.agent.check(self.task, self.simulator.episode_steps)
        for settings, name in ((self.config, "num_envs"), (self.config, "num_eval_envs"), (self.agent, "batch_size")):
            if getattr(settings, name) % self.devices.count:
                size = getattr(settings, name)
                raise UserError(f"{flag(name)} {size} must be a multiple of --devices {self.devices.count}.")
        check_replay_fits(self.replay_bytes() // self.devices.count, self.devices.memory())
        if self.config.num_envs * self.agent.max_replay_size >= 2**31 * self.devices.count:
            raise UserError("a device's replay holds under 2³¹ steps. Lower --max-replay-size or --num-envs.")

    def replay_bytes(self) -> int:
        return _bytes(jax.eval_shape(self._empty_replay))

    def network_bytes(self) -> int:
        """With the optimisers' state."""
        return _bytes(self.shapes.learner)

    @functools.cached_property
    def shapes(self) -> TrainState:
        """The state's shapes, each with the sharding that it has on the devices."""
        shapes = jax.eval_shape(self._start, np.uint32(0))

        def placed(sharding: Any, part: Any) -> Any:
            return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), part)

        return jax.tree.map(placed, self._shardings, shapes)

    def start(self) -> TrainState:
        return self._start(np.uint32(self.config.seed))

    def compile(self) -> None:
        """Compiles the three programs side by side, each while the next is traced."""
        state, clock = self.shapes, jax.ShapeDtypeStruct((2,), jnp.uint32, sharding=self.devices.repeated)
        split, repeated = self.devices.split, self.devices.repeated
        programs = (
            (self._collect, (2, 3), (split, split, repeated), (state.learner.params, state.episodes, state.replay)),
            (self._evaluate, (), repeated, (state.learner.params,)),
            (self._learn, (1,), repeated, (state.learner, state.replay)),
        )
        with ThreadPoolExecutor() as pool:
            compiling = [
                pool.submit(jax.jit(program, donate_argnums=donated, out_shardings=out).lower(clock, *inputs).compile)
                for program, donated, out, inputs in programs
            ]
        self._compiled_collect, self._compiled_evaluate, self._compiled_learn = (job.result() for job in compiling)

    def iterate(self, state: TrainState, iteration: int) -> tuple[TrainState, Metrics]:
        """Runs iteration 0, 1, … in the memory of `state`, which must not be used again."""
        clock, learner, losses = self._clock(iteration), state.learner, {}
        episodes, replay, counts = self._compiled_collect(clock, learner.params, state.episodes, state.replay)
        if iteration >= self.schedule.warm_up:
            learner, losses = self._compiled_learn(clock, learner, replay)
        return TrainState(learner, episodes, replay), to_host(counts | losses)

    def evaluate(self, params: Params, iteration: int) -> Rollouts:
        return to_host(self._compiled_evaluate(self._clock(iteration), params))

    def _clock(self, iteration: int) -> jax.Array:
        """The seed is an argument, so that all the seeds of an experiment share the compiled programs."""
        clock = np.array([self.config.seed, iteration], dtype=np.uint32)
        return jax.make_array_from_callback(clock.shape, self.devices.repeated, lambda _: clock)

    def _key(self, purpose: int, number: int) -> jax.Array:
        return _key(np.array([self.config.seed, number], dtype=np.uint32), purpose)

    @property
    def _shardings(self) -> Any:
        parts: list[Any] = [self.devices.repeated, self.devices.split, self.devices.split]
        return TrainState(*parts)

    @functools.cached_property
    def _start(self) -> Callable[..., TrainState]:
        def start(seed: jax.Array) -> TrainState:
            learner = self.agent.init(self.task, _key((seed, 0), _INIT))
            return TrainState(learner, Episodes.unstarted(self.simulator, self.config.num_envs), self._empty_replay())

        return jax.jit(start, out_shardings=self._shardings)

    def _empty_replay(self) -> Replay:
        lookahead = min(self.agent.lookahead, self.simulator.episode_steps)
        return Replay.empty(self.task, self.config.num_envs, self.agent.max_replay_size, lookahead)

    def _collect(self, clock: jax.Array, params: Params, episodes: Episodes, replay: Replay) -> Any:
        def collect(key: jax.Array, params: Params, episodes: Episodes, replay: Replay) -> Any:
            policy = functools.partial(self.agent.act, self.task, params)
            keys = jax.random.split(key, self.agent.unroll_length)
            episodes, steps = unroll(self.simulator, self.task, policy, episodes, keys)
            counts = {"blowups": steps.blew_up.sum(axis=0), "episodes": steps.ended.sum(axis=0)}
            return episodes, replay.add(steps, self.simulator.episode_steps), counts

        on_each_device = self.devices.each(collect, REPEATED, SPLIT, SPLIT)
        episodes, replay, counts = on_each_device(_key(clock, _COLLECT), params, episodes, replay)
        return episodes, replay, jax.tree.map(jnp.sum, counts)

    def _learn(self, clock: jax.Array, learner: Learner, replay: Replay) -> tuple[Learner, Metrics]:
        share = self.agent.batch_size // self.devices.count
        sample = self.devices.each(lambda key, replay: self.agent.sample(self.task, replay, key, share), SPLIT)

        def update(learner: Learner, keys: jax.Array) -> tuple[Learner, Metrics]:
            return self.agent.update(self.task, learner, sample(keys[0], replay), keys[1])

        keys = jax.random.split(_key(clock, _LEARN), (self.schedule.updates_per_iteration, 2))
        learner, losses = jax.lax.scan(update, learner, keys)
        # The last update can spoil the weights while its own loss is finite.
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((learner, losses))]).all()
        return learner, {"losses": jax.tree.map(jnp.mean, losses), "finite": finite}

    def _evaluate(self, clock: jax.Array, params: Params) -> Rollouts:
        def evaluate(key: jax.Array, params: Params) -> Rollouts:
            keys = jax.random.split(key, self.config.num_eval_envs // self.devices.count)
            policy = functools.partial(self.agent.act, self.task, params, key=None)
            return roll_out(self.eval_simulator, self.eval_task, policy, keys)

        return self.devices.each(evaluate, REPEATED)(_key(clock, _EVALUATE), params)


def check_replay_fits(needed: int, memory: int) -> None:
    if needed > 0.9 * memory:
        raise UserError(
            f"the replay needs {needed / 1e9:,.1f} GB of memory and the device has {memory / 1e9:,.1f} GB. "
            "Lower --max-replay-size or --num-envs."
        )


def _key(clock: Any, purpose: int) -> jax.Array:
    return jax.random.fold_in(jax.random.fold_in(jax.random.PRNGKey(clock[0]), purpose), clock[1])


def _device_count(config: Any) -> int:
    if hasattr(config, "devices"):
        return config.devices
    local = jax.local_device_count()
    return min(config.max_devices_per_host or local, local) * jax.process_count()


def _bytes(shapes: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
