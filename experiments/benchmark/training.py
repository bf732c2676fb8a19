"""The speed of updates."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from flax import traverse_util
from timing import Ratio, seconds

from jaxgcrl_srl import SRL, make_env
from jaxgcrl_srl.data.replay import ReplayBuffer
from jaxgcrl_srl.envs.task import Task
from jaxgcrl_srl.settings.merge import resolve

_ENV = "ant_big_maze"


def update(envs: int) -> Iterator[Ratio]:
    """Under `paper` at depth 4, with its 1,000 bins, and under `cpu`."""
    task, square, multiply = Task.of(make_env(_ENV)), jnp.ones((2048, 2048)), jax.jit(jnp.matmul)
    for agent, count, target in ((SRL(depth=4), 4, 0.75), (resolve({"env": _ENV, "preset": "cpu"}).agent, 100, 0.55)):
        stored = _filled(ReplayBuffer.empty(task, envs, agent.max_replay_size, agent.lookahead))
        whole, sampling, product = seconds(*_updating(agent, task, stored, count), lambda: multiply(square, square))
        whole, sampling = whole / count, sampling / count
        rate, peak = _update_flops(agent, task) / whole, 2 * len(square) ** 3 / product
        detail = (
            f"{rate / 1e9:,.0f} and {peak / 1e9:,.0f} GFLOP/s; {1e3 * whole:.1f} ms ({1e3 * sampling:.1f} sampling)"
        )
        yield Ratio(f"an update at width {agent.h_dim}, of the matmul rate", rate / peak, detail, at_least=target)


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


def _updating(agent: SRL, task: Task, stored: ReplayBuffer, count: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """A few whole updates, and their sampling alone."""
    keys = jax.random.split(jax.random.PRNGKey(0), count)
    start = jax.jit(agent.init, static_argnums=0)(task, keys[0])

    def batch(stored: ReplayBuffer, key: jax.Array) -> Any:
        return agent.sample(task, stored, key, agent.batch_size)

    def whole(stored: ReplayBuffer, learner: Any) -> Any:
        return jax.lax.scan(lambda learner, key: agent.update(task, learner, batch(stored, key), key), learner, keys)

    def sampling(stored: ReplayBuffer, _: Any) -> Any:
        return jax.lax.map(functools.partial(batch, stored), keys)

    first, second = jax.jit(whole), jax.jit(sampling)
    return lambda: first(stored, start), lambda: second(stored, start)


def _update_flops(agent: SRL, task: Task) -> int:
    """The matrix products that an update cannot do without, at k = 1."""
    shapes = jax.eval_shape(functools.partial(agent.init, task), jax.random.PRNGKey(0))
    total = 0
    for path, kernel in traverse_util.flatten_dict(shapes.params).items():
        if path[-1] == "kernel" and path[0] in ("actor", "critic"):
            # Forward, and the gradients of parameters and of input; a network's first layer needs none for its input.
            products = 2 if path[-2] == "dense_0" and path[1] != "head" else 3
            # The actor's step goes forward and back through the critic, but shares what depends on the goal alone.
            products += 2 * (path[0] == "critic" and path[1] not in ("goal_encoder", "scale", "shift"))
            total += 2 * agent.batch_size * kernel.size * products
    return total
