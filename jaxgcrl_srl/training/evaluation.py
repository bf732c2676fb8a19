"""Evaluates a deterministic policy on fresh episodes, under JaxGCRL's metric names."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.task import Task
from ..survival.bounds import occupancy_bounds
from .simulator import Simulator, blew_up, select


class Rollouts(NamedTuple):
    """Whole episodes: [episodes, ...]."""

    first_observation: jax.Array
    achieved: jax.Array
    """[episodes, steps, G]: φ(s₁), φ(s₂), …; only the first `length` are real."""
    inside: jax.Array
    """[episodes, steps]: the environment's own `success`, and False once the episode has ended."""
    steps_reached: jax.Array
    """The number of steps in the goal by the relabeler's test, which should agree with `inside`."""
    totals: dict[str, jax.Array]
    """Each of the environment's metrics, summed over the episode."""
    length: jax.Array
    blew_up: jax.Array


def roll_out(simulator: Simulator, task: Task, policy: Callable[[jax.Array], jax.Array], keys: jax.Array) -> Rollouts:
    """One episode from each key. With `jax.random.split(key, n)` the starts are those of JaxGCRL's evaluator."""

    def numbers(state: Any) -> dict[str, jax.Array]:
        return {name: value for name, value in state.metrics.items() if np.ndim(value) == 1} | {"reward": state.reward}

    def step(carry: Any, _: None) -> tuple[Any, Any]:
        state, running, totals, lost = carry
        state = simulator.step(state, policy(state.obs))
        lost |= running & blew_up(state.obs)
        totals = select(running, jax.tree.map(jnp.add, totals, numbers(state)), totals)
        achieved = task.achieved(state.obs)
        reached = task.reached(achieved, task.split(state.obs)[1])
        seen = achieved, running & (state.metrics["success"] > 0), running & reached, running
        return (state, running & ~(state.done > 0) & ~lost, totals, lost), seen

    start = simulator.reset(keys)
    lost = blew_up(start.obs)
    carry = start, ~lost, jax.tree.map(jnp.zeros_like, numbers(start)), lost
    (_, _, totals, lost), (achieved, inside, reached, running) = jax.lax.scan(
        step, carry, None, simulator.episode_steps
    )
    lost |= ~jnp.isfinite(totals["success"]) | ~jnp.isfinite(totals["reward"])
    return Rollouts(start.obs, achieved.swapaxes(0, 1), inside.T, reached.sum(0), totals, running.sum(0), lost)


def intact(rollouts: Rollouts) -> Rollouts:
    """The episodes that did not blow up, on the host."""
    kept = ~np.asarray(rollouts.blew_up)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[kept], rollouts)


def summarise(rollouts: Rollouts, dwell: int, action_repeat: int = 1) -> dict[str, float]:
    """Means over the episodes that did not blow up. If all of them did, there is only their count."""
    metrics = {"eval/blowups": float(np.sum(rollouts.blew_up))}
    kept = intact(rollouts)
    if not len(kept.length):
        return metrics
    bounds = occupancy_bounds(kept.inside, dwell)
    means = {
        **{f"eval/episode_{name}": total for name, total in kept.totals.items()},
        "eval/episode_success_any": kept.totals["success"] > 0,
        "eval/avg_episode_length": kept.length * action_repeat,
        "eval/exit_probability": bounds.exit_probability,
        "eval/occupancy_bound": bounds.bound,
        "eval/tight_occupancy_bound": bounds.tight_bound,
    }
    # In float32 like the bounds, so that rounding cannot lift a bound above the occupancy that it equals.
    return metrics | {name: float(np.float32(np.mean(np.asarray(values, float)))) for name, values in means.items()}


def goal_tests_disagree(rollouts: Rollouts) -> bool:
    """Whether the environment's `success` and the relabeler's test count clearly different numbers of steps."""
    kept = intact(rollouts)
    theirs = kept.inside.sum(axis=1)
    # JaxGCRL's pushers report success one step late.
    beyond_lag = np.maximum(np.abs(theirs - kept.steps_reached) - 1, 0)
    return bool(beyond_lag.sum() > 0.05 * np.maximum(theirs, kept.steps_reached).sum())
