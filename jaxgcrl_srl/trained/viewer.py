"""An episode to look at: as a page for Brax's viewer, or as the poses for a video."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax.base import System
from brax.envs import Env
from brax.io import html

from ..envs.episodes import is_non_finite
from ..envs.robot import Scene
from ..envs.task import Task
from ..training.rollout import next_action
from ..training.simulator import Simulator
from .video import Episode

_ELLIPSOID, _BOX = int(mujoco.mjtGeom.mjGEOM_ELLIPSOID), int(mujoco.mjtGeom.mjGEOM_BOX)


class EpisodeViewer:
    def __init__(self, env: Env, act: Callable[..., jax.Array], episode_length: int, action_repeat: int) -> None:
        """`act(params, observation)` gives a chunk of actions."""
        self._env, self._act, self._simulator = env, act, Simulator(env, episode_length, action_repeat)
        self._play = jax.jit(self._episode)

    @property
    def is_possible(self) -> bool:
        """An environment without a physics pipeline has nothing for the viewer to show."""
        return isinstance(getattr(self._env, "sys", None), System | Scene)

    def html(self, params: Any, seed: int) -> str:
        poses, observations = self._played(params, seed)
        frames = [SimpleNamespace(x=jax.tree.map(lambda leaf, t=t: leaf[t], poses)) for t in range(len(observations))]
        system = self._env.sys.tree_replace({"opt.timestep": self._env.dt * self._simulator.action_repeat})
        # The viewer has no ellipsoid.
        system = system.replace(geom_type=np.where(system.geom_type == _ELLIPSOID, _BOX, system.geom_type))
        return html.render(system, frames, height="100vh", colab=False)

    def episode(self, params: Any, seed: int) -> Episode:
        """The same episode as `html` shows."""
        (poses, observations), task = self._played(params, seed), Task.of(self._env)
        state, goals = task.split(observations)
        achieved, seconds = np.asarray(task.achieved(state)), float(self._env.dt) * self._simulator.action_repeat
        return Episode(self._env.sys.mj_model, poses.pos, poses.rot, achieved, np.asarray(goals), task.radius, seconds)

    def _played(self, params: Any, seed: int) -> Any:
        """(the links' poses, the observations), until the episode ends."""
        seen, ended = jax.device_get(self._play(params, jax.random.PRNGKey(seed)))
        steps = int(np.argmax(ended)) + 1 if ended.any() else len(ended)
        return jax.tree.map(lambda leaf: leaf[:steps, 0], seen)

    def _episode(self, params: Any, key: jax.Array) -> Any:
        def step(carried: Any, age: jax.Array) -> Any:
            state, playing = carried
            action, playing = next_action(self._act(params, state.obs), playing, age)
            after, _ = self._simulator.step(state, action, age)
            has_ended = (state.done[0] != 0) | is_non_finite(after.obs)[0]
            return (after, playing), ((state.pipeline_state.x, state.obs), has_ended)

        start, ages = self._simulator.reset(key[None]), jnp.arange(self._simulator.episode_steps)[:, None]
        return jax.lax.scan(step, (start, self._act(params, start.obs)), ages)[1]
