"""Environment steps per second, under random actions."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax.envs import Env
from timing import Ratio, seconds

from jaxgcrl_srl import make_env
from jaxgcrl_srl.envs.layouts import FREE, GOAL, START, maze_of
from jaxgcrl_srl.training.devices import Devices
from jaxgcrl_srl.training.rollout import Behaviour, Workers
from jaxgcrl_srl.training.simulator import Simulator
from jaxgcrl_srl.upstream.robots import build_listed

_STEPS = {"ours": 40, "theirs": 2}


def _starts(env: Env, envs: int) -> Any:
    """In a maze, anywhere in its cells, so that some robots are at walls: we skip contacts that none of them has."""
    random, start = (
        np.random.default_rng(0),
        jax.jit(jax.vmap(env.reset))(jax.random.split(jax.random.PRNGKey(0), envs)),
    )
    maze = maze_of(env)
    if maze is None:
        return start
    cells = np.array([cell for symbol in (FREE, START, GOAL) for cell in maze.layout.find(symbol)])
    q = np.array(start.pipeline_state.q)
    q[:, :2] = maze.scale * (random.choice(cells, envs) + random.uniform(-0.35, 0.35, (envs, 2)))
    return start.replace(pipeline_state=jax.jit(jax.vmap(env.pipeline_init))(q, start.pipeline_state.qd))


def arm_steps(envs: int) -> Iterator[Ratio]:
    """The loop's own unroll, with its resets, against MJX and against a bare loop over the C library's step."""
    ours, count, few = make_env("arm_push_easy"), 20, min(envs, 32)
    behaviour = Behaviour(lambda _, observation, noise: jnp.tanh(noise)[:, None])
    workers = Workers(Simulator(ours, 100), behaviour, envs, count, Devices(1))
    seeds, started = np.zeros(4, np.uint32), workers.unstarted()
    actions = np.asarray(workers.program(seeds, np.uint32(1), {}, started)[1].transitions.action)
    controls = np.asarray(
        jax.vmap(jax.vmap(ours._convert_action_to_actuator_input_joint_angle, (0, None)), (0, None))(actions, None)
    )
    starts = jax.jit(jax.vmap(ours.reset))(jax.random.split(jax.random.PRNGKey(0), envs)).pipeline_state
    model, positions = ours.fast_pipeline()._model, np.asarray(starts.qpos)
    data = mujoco.MjData(model)

    def bare() -> None:
        for position, episode in zip(positions, controls, strict=True):
            mujoco.mj_resetData(model, data)
            data.qpos[:] = position
            for control in episode:
                data.ctrl[:] = control
                mujoco.mj_step(model, data, ours.n_frames)

    theirs = make_env("arm_push_easy", fast_physics=False)
    state, step = (
        jax.jit(jax.vmap(theirs.reset))(jax.random.split(jax.random.PRNGKey(0), few)),
        jax.jit(jax.vmap(theirs.step)),
    )
    # MJX's solver takes longer once the arms touch things.
    for number in range(count // 2):
        state = step(state, actions[:few, number])
    calls = lambda: workers.program(seeds, np.uint32(1), {}, started), bare, lambda: step(state, actions[:few, 0])
    fast, floor, slow = np.array([count * envs, count * envs, few]) / seconds(*calls, rounds=3)
    yield Ratio("arm_push_easy steps/s, over JaxGCRL's", fast / slow, f"{fast:,.0f} and {slow:,.1f}")
    yield Ratio("the same, over a bare mj_step loop", fast / floor, f"{fast:,.0f} and {floor:,.0f}")


def steps(name: str, envs: int) -> Iterator[Ratio]:
    """Against unmodified JaxGCRL, from the same states. Its steps take the same time whatever the robots do."""
    ours = make_env(name)
    start = _starts(ours, envs)

    def stepping(env: Env, count: int) -> Callable[[], Any]:
        actions = jax.device_put(np.random.default_rng(0).uniform(-1, 1, (count, envs, env.action_size)))
        run = jax.jit(lambda *inputs: jax.lax.scan(lambda s, a: (jax.vmap(env.step)(s, a), None), *inputs))
        return lambda: run(start, actions)

    counts = _STEPS["ours"], _STEPS["theirs" if "maze" in name and "simple" not in name else "ours"]
    times = seconds(*map(stepping, (ours, build_listed(name, "spring")), counts), rounds=3 if envs <= 64 else 1)
    fast, slow = (count * envs / time for count, time in zip(counts, times, strict=True))
    yield Ratio(f"{name} steps/s, over JaxGCRL's", fast / slow, f"{fast:,.0f} and {slow:,.0f}")
