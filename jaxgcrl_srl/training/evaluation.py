"""Whole episodes and their summary, under JaxGCRL's metric names. This part runs on the host."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.replay import Transitions
from ..envs.task import Task
from ..survival.bounds import bounds_of, exit_counts
from ..survival.forecast import kaplan_meier, quantile

GOAL_TESTS_DISAGREE = (
    "the environment's `success` disagrees with its goal_indices and goal_reach_thresh, so the agent trains for "
    "another goal than it is scored on. See docs/own-environments.md."
)


class Unroll(NamedTuple):
    """[envs, steps, ...]."""

    transitions: Transitions
    metrics: dict[str, jax.Array]
    """The environment's own, and its reward."""
    reached: jax.Array
    """Whether the step ended in the environment's goal, by the relabeler's test."""


class Rollouts(NamedTuple):
    """Whole episodes: [episodes, ...]."""

    observations: np.ndarray
    """[episodes, steps, observation]: before each step. Unless the episodes were kept whole, only the first is real."""
    actions: np.ndarray
    achieved: np.ndarray
    """[episodes, steps, G]: φ(s₁), φ(s₂), …; only the first `length` are real."""
    inside: np.ndarray
    """[episodes, steps]: the environment's own `success`, and False once the episode has ended."""
    steps_reached: np.ndarray
    """The number of steps in the goal by the relabeler's test, which should agree with `inside`."""
    totals: dict[str, np.ndarray]
    """Each of the environment's metrics, summed over the episode."""
    length: np.ndarray
    terminated: np.ndarray
    non_finite: np.ndarray

    @property
    def first_observation(self) -> np.ndarray:
        return self.observations[:, 0]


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
    lost = np.any(running & steps.non_finite, axis=1) | ~np.isfinite(totals["success"])
    reached = np.sum(running & seen.reached, axis=1)
    terminated = np.any(running & steps.terminated, axis=1)
    return Rollouts(steps.observation, steps.action, steps.achieved, inside, reached, totals, length, terminated, lost)


def intact(rollouts: Rollouts) -> Rollouts:
    """The episodes that stayed finite."""
    return jax.tree.map(lambda leaf: leaf[~rollouts.non_finite], rollouts)


class Arrivals(NamedTuple):
    """When each episode first entered its goal, in steps of the environment: [episodes] each.

    One that never did is censored at the time limit, even if it terminated sooner: it would not have arrived by then.
    """

    time: np.ndarray
    event: np.ndarray

    @classmethod
    def of(cls, inside: np.ndarray, action_repeat: int) -> "Arrivals":
        event = inside.any(axis=1)
        return cls(np.where(event, inside.argmax(axis=1) + 1, inside.shape[1]) * action_repeat, event)

    @property
    def curve(self) -> np.ndarray:
        """The Kaplan-Meier estimate of the fraction that has arrived after 0, 1, … steps."""
        return kaplan_meier(self.time, self.event, int(self.time.max()) + 1)

    @property
    def median(self) -> float:
        """Infinity if fewer than half arrive. The margin is for a product that rounds an exact half down."""
        return float(quantile(self.curve, 0.5 - 1e-7))


def summarise(rollouts: Rollouts, dwell: int, action_repeat: int = 1) -> dict[str, float]:
    """Means over the episodes that stayed finite. If none did, there is only their count."""
    metrics = {"eval/blowups": float(np.sum(rollouts.non_finite))}
    kept = intact(rollouts)
    if not len(kept.length):
        return metrics
    counts = jax.device_get([exit_counts(kept.inside, k) for k in (dwell, 1)])
    bounds, at_1 = (bounds_of(arrivals, departures, len(kept.length)) for arrivals, departures in counts)
    means = {
        **{f"eval/episode_{name}": total for name, total in kept.totals.items()},
        "eval/episode_success_any": kept.totals["success"] > 0,
        "eval/avg_episode_length": kept.length * action_repeat,
        "eval/exit_probability": bounds.exit_probability,
        # The exit probability counts only episodes that have stayed for k steps. At one k, it compares policies.
        "eval/exit_probability_at_dwell_1": at_1.exit_probability,
        "eval/occupancy_bound": bounds.bound,
        "eval/tight_occupancy_bound": bounds.tight_bound,
        "eval/median_arrival_time": Arrivals.of(kept.inside, action_repeat).median,
    }
    return metrics | {name: float(np.mean(np.asarray(values))) for name, values in means.items()}


class Outcomes(NamedTuple):
    """The few numbers of each episode that are kept however many episodes there are: [episodes, ...]."""

    goal: np.ndarray
    occupancy: np.ndarray
    terminated: np.ndarray

    @classmethod
    def of(cls, task: Task, rollouts: Rollouts) -> "Outcomes":
        return cls(task.split(rollouts.first_observation)[1].copy(), rollouts.inside.sum(axis=1), rollouts.terminated)


def by_goal(task: Task, outcomes: Outcomes) -> list[dict[str, Any]]:
    """The scores of the episodes of each goal. Goals that agree to a tenth of the radius count as one."""
    cells = np.round(10 * outcomes.goal / task.radius)
    _, first, group, counts = np.unique(cells, axis=0, return_index=True, return_inverse=True, return_counts=True)
    scores = {"success_rate": outcomes.occupancy > 0, "goal_occupancy": outcomes.occupancy}
    scores["termination_rate"] = outcomes.terminated
    means = {name: np.bincount(group.ravel(), values * 1.0) / counts for name, values in scores.items()}
    return [
        {"goal": np.round(outcomes.goal[example].astype(float), 4).tolist(), "episodes": int(counts[number])}
        | {name: float(values[number]) for name, values in means.items()}
        for number, example in enumerate(first)
    ]


def goal_tests_disagree(rollouts: Rollouts) -> bool:
    """Whether the environment's `success` and the relabeler's test count clearly different numbers of steps."""
    kept = intact(rollouts)
    theirs = kept.inside.sum(axis=1)
    # JaxGCRL's pushers report success one step late.
    beyond_lag = np.maximum(np.abs(theirs - kept.steps_reached) - 1, 0)
    return bool(beyond_lag.sum() > 0.05 * np.maximum(theirs, kept.steps_reached).sum())
