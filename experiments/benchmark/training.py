"""The speed of updates and of whole iterations."""

import dataclasses
import functools
import statistics
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from flax import traverse_util
from jaxgcrl_srl.agents.recipe import Recipe
from timing import Ratio, seconds

from jaxgcrl_srl import SRL, make_env
from jaxgcrl_srl.data.replay import ReplayBuffer
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.runs.settings import RunSettings
from jaxgcrl_srl.training.trainer import Trainer
from jaxgcrl_srl.upstream import own_agents
from jaxgcrl_srl.upstream.robots import build_listed

_ENV = "ant_big_maze"
_UPDATES = 4


def end_to_end(envs: int) -> Iterator[Ratio]:
    """JaxGCRL's CRL at its own defaults, and SRL narrowed to as many weights, with its batch and rate of updates."""
    crl, env = own_agents.OWN_AGENTS["crl"](min_replay_size=62), make_env(_ENV)
    steps, task = envs * crl.unroll_length, Task.of(env)
    run = RunSettings(
        env=_ENV, total_env_steps=4 * steps, episode_length=1001, num_envs=envs, num_evals=3, num_eval_envs=1
    )
    rows: list[dict[str, float]] = []
    unmodified = build_listed(_ENV, "spring")
    own_agents.train(crl, run, unmodified, unmodified, lambda row, _: rows.append(row))
    # Its first epoch includes compiling.
    theirs = statistics.mean(row["training/sps"] for row in rows[1:])

    weights, per_update = _crl_weights(crl, task), crl.unroll_length * crl.batch_size / (run.episode_length - 1)
    widths = (SRL(depth=4, h_dim=w, batch_size=crl.batch_size, steps_per_update=per_update) for w in range(32, 257, 4))
    srl = next(agent for agent in widths if _weights(agent, task) >= weights)
    ours = steps / seconds(_iterating(srl, env, envs), rounds=3)[0]
    detail = f"{ours:,.0f} and {theirs:,.0f} steps/s; {_weights(srl, task):,} and {weights:,} weights"
    yield Ratio("SRL's training steps/s, over JaxGCRL's CRL's", ours / theirs, detail, at_least=5)


def _weights(agent: SRL, task: Task) -> int:
    shapes = jax.eval_shape(functools.partial(agent.init, task), jax.random.PRNGKey(0))
    return sum(leaf.size for leaf in jax.tree.leaves(shapes.params))


def _crl_weights(crl: Any, task: Task) -> int:
    """Its actor and two encoders are plain stacks of dense layers."""
    inputs = (task.observation_size, task.state_dim + task.action_size, task.goal_size)
    outputs = (2 * task.action_size, crl.repr_dim, crl.repr_dim)
    hidden = (crl.n_hidden - 1) * (crl.h_dim + 1) * crl.h_dim
    return sum((i + 1) * crl.h_dim + hidden + (crl.h_dim + 1) * o for i, o in zip(inputs, outputs, strict=True))


@functools.partial(jax.jit, donate_argnums=0)
def _filled(replay: ReplayBuffer) -> ReplayBuffer:
    """As late in a run: full, so that samples come from all of it."""

    def noise(like: jax.Array) -> jax.Array:
        return 5 * jnp.sin(0.01 * jnp.arange(like.size, dtype=float)).reshape(like.shape)

    return dataclasses.replace(
        replay,
        observation=noise(replay.observation),
        achieved=noise(replay.achieved),
        length=jnp.broadcast_to(1000 - jnp.arange(replay.capacity) % 1000, replay.length.shape),
        size=jnp.full_like(replay.size, replay.capacity),
    )


def _iterating(agent: SRL, env: Any, envs: int) -> Callable[[], None]:
    trainer = Trainer(agent, RunSettings(env=_ENV, num_envs=envs, num_eval_envs=envs), env, env)
    trainer.compile()
    state = trainer.start()
    state = dataclasses.replace(state, replay=_filled(state.replay))

    def iterate() -> None:
        nonlocal state
        state, _ = trainer.iterate(state, trainer.schedule.warm_up)

    return iterate


def replay(envs: int) -> Iterator[Ratio]:
    """With the cpu preset's small networks, beside which the replay's cost shows most."""
    agent, env = Recipe.from_preset("srl", "cpu", _ENV).agent, make_env(_ENV)
    usual, large = seconds(*(_iterating(agent.replace(max_replay_size=size), env, envs) for size in (10_000, 100_000)))
    yield Ratio("an iteration with ten times the replay", large / usual, f"{large:.2f} and {usual:.2f} s", at_most=1.1)


def update(envs: int) -> Iterator[Ratio]:
    task, square = Task.of(make_env(_ENV)), jnp.ones((2048, 2048))
    multiply = jax.jit(jnp.matmul)
    for dwell in (1, 32):
        agent = SRL(depth=8, dwell=dwell)
        stored = _filled(ReplayBuffer.empty(task, envs, agent.max_replay_size, agent.lookahead))
        whole, sampling, product = seconds(*_updating(agent, task, stored), lambda: multiply(square, square), rounds=11)
        whole, sampling = whole / _UPDATES, sampling / _UPDATES
        if dwell == 1:
            rate, peak = _update_flops(agent, task) / whole, 2 * len(square) ** 3 / product
            detail = f"{rate / 1e9:,.0f} and {peak / 1e9:,.0f} GFLOP/s"
            yield Ratio("an update's FLOP/s, over a large matmul's", rate / peak, detail, at_least=0.5)
        detail = f"{1e3 * sampling:.2f} of {1e3 * whole:.1f} ms"
        yield Ratio(f"sampling and relabeling at k = {dwell}, of an update", sampling / whole, detail, at_most=0.1)


def _updating(agent: SRL, task: Task, stored: ReplayBuffer) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """A few whole updates, and their sampling alone."""
    keys = jax.random.split(jax.random.PRNGKey(0), _UPDATES)
    start = jax.jit(agent.init, static_argnums=0)(task, keys[0])

    def batch(stored: ReplayBuffer, key: jax.Array) -> Any:
        return agent.sample(task, stored, key, agent.batch_size)

    @jax.jit
    def whole(learner: Any, stored: ReplayBuffer) -> Any:
        return jax.lax.scan(lambda learner, key: agent.update(task, learner, batch(stored, key), key), learner, keys)

    sampling = jax.jit(lambda stored: jax.lax.map(functools.partial(batch, stored), keys))
    return lambda: whole(start, stored), lambda: sampling(stored)


def _update_flops(agent: SRL, task: Task) -> int:
    """The matrix products that an update cannot do without, at k = 1."""
    shapes = jax.eval_shape(functools.partial(agent.init, task), jax.random.PRNGKey(0))
    total = 0
    for path, kernel in traverse_util.flatten_dict(shapes.params).items():
        if path[-1] == "kernel":
            # Forward, and the gradients of weights and of input; a network's first layer needs none for its input.
            products = 2 if path[-2] == "dense_0" and path[1] != "head" else 3
            # The actor's step goes forward and back through the critic, but shares what depends on the goal alone.
            products += 2 * (path[0] == "critic" and path[1] not in ("goal_encoder", "scale", "shift"))
            total += 2 * agent.batch_size * kernel.size * products
    return total
