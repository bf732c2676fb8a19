"""`--init-from` a walker from open ground, for a maze in which it must find a route."""

import jax
import jax.numpy as jnp
import numpy as np

from ..data.landmarks import empty_map
from ..envs.task import Task
from ..networks.features import BodyFeatures
from ..training.algorithm import Algorithm, Params


def for_a_maze(agent: Algorithm, task: Task, params: Params) -> Params:
    """With what the agent needs to find a route, where the parameters lack it: an empty map, or the position."""
    if "landmarks" not in params and (count := getattr(agent, "landmarks", 0)):
        params = params | {"landmarks": empty_map(count, task.goal_size)}
    return _with_position_inputs(agent, task, params)


def _with_position_inputs(agent: Algorithm, task: Task, params: Params) -> Params:
    """Networks that were trained with --hide-position get a weight of 0 on each new input, so they act as before.

    Any other parameters come back as they are.
    """
    features = agent.features(task)
    if not (isinstance(features, BodyFeatures) and features.is_placed):
        return params
    of_state, of_goal = features.without_position
    of_action = np.ones(agent.action_size(task), bool)
    inputs = np.r_[of_state, of_goal], np.r_[of_state, of_action], np.tile(of_goal, getattr(agent, "dwell", 1))
    kept_rows = {(kept.sum(), len(kept)): kept for kept in inputs}

    def widened(old: jax.Array, new: jax.Array) -> jax.Array:
        kept = kept_rows.get((len(old), len(new))) if old.ndim == 2 and old.shape[1:] == new.shape[1:] else None
        return old if kept is None else jnp.zeros(new.shape).at[np.flatnonzero(kept)].set(old)

    wanted = jax.eval_shape(lambda: agent.init(task, jax.random.PRNGKey(0))).params
    is_alike = jax.tree.structure(params) == jax.tree.structure(wanted)
    return jax.tree.map(widened, params, wanted) if is_alike else params
