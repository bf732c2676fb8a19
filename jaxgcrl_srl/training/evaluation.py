"""Whole episodes and their summary, under JaxGCRL's metric names. This part runs on the host."""

from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..survival.bounds import occupancy_bounds
from .rollout import Unroll


class Rollouts(NamedTuple):
    """Whole episodes: [episodes, ...]."""

    first_observation: np.ndarray
    achieved: np.ndarray
    """[episodes, steps, G]: φ(s₁), φ(s₂), …; only the first `length` are real."""
    inside: np.ndarray
    """[episodes, steps]: the environment's own `success`, and False once the episode has ended."""
    steps_reached: np.ndarray
    """The number of steps in the goal by the relabeler's test, which should agree with `inside`."""
    totals: dict[str, np.ndarray]
    """Each of the environment's metrics, summed over the episode."""
    length: np.ndarray
    blew_up: np.ndarray


def first_episodes(unrolls: Iterable[Unroll], episode_steps: int) -> Rollouts:
    """Reads successive unrolls until the first episode of every environment has ended."""
    parts, ended = [], np.array(False)
    for part in unrolls:
        parts.append(part)
        ended = ended | part.transitions.ended.any(axis=1)
        if ended.all():
            break
    seen = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, :episode_steps], *parts)
    steps = seen.transitions
    length = np.argmax(steps.ended, axis=1) + 1
    running = np.arange(steps.ended.shape[1]) < length[:, None]
    with np.errstate(invalid="ignore"):
        totals = {name: np.sum(values, axis=1, where=running, dtype=float) for name, values in seen.metrics.items()}
    inside = np.pad(running & (seen.metrics["success"] > 0), ((0, 0), (0, episode_steps - running.shape[1])))
    lost = np.any(running & steps.blew_up, axis=1) | ~np.isfinite(totals["success"]) | ~np.isfinite(totals["reward"])
    reached = np.sum(running & seen.reached, axis=1)
    return Rollouts(steps.observation[:, 0], steps.achieved, inside, reached, totals, length, lost)


def intact(rollouts: Rollouts) -> Rollouts:
    """The episodes that did not blow up."""
    return jax.tree.map(lambda leaf: leaf[~rollouts.blew_up], rollouts)


def summarise(rollouts: Rollouts, dwell: int, action_repeat: int = 1) -> dict[str, float]:
    """Means over the episodes that did not blow up. If all of them did, there is only their count."""
    metrics = {"eval/blowups": float(np.sum(rollouts.blew_up))}
    kept = intact(rollouts)
    if not len(kept.length):
        return metrics
    bounds = occupancy_bounds(jnp.asarray(kept.inside), dwell)
    means = {
        **{f"eval/episode_{name}": total for name, total in kept.totals.items()},
        "eval/episode_success_any": kept.totals["success"] > 0,
        "eval/avg_episode_length": kept.length * action_repeat,
        "eval/exit_probability": bounds.exit_probability,
        "eval/occupancy_bound": bounds.bound,
        "eval/tight_occupancy_bound": bounds.tight_bound,
    }
    return metrics | {name: float(np.mean(np.asarray(values))) for name, values in means.items()}


def goal_tests_disagree(rollouts: Rollouts) -> bool:
    """Whether the environment's `success` and the relabeler's test count clearly different numbers of steps."""
    kept = intact(rollouts)
    theirs = kept.inside.sum(axis=1)
    # JaxGCRL's pushers report success one step late.
    beyond_lag = np.maximum(np.abs(theirs - kept.steps_reached) - 1, 0)
    return bool(beyond_lag.sum() > 0.05 * np.maximum(theirs, kept.steps_reached).sum())
