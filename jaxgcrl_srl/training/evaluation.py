"""Whole episodes and their summary, under JaxGCRL's metric names. This part runs on the host."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.replay import Transitions
from ..envs.episodes import EpisodeRules, Held
from ..envs.task import Task
from ..errors import RunError, UserError
from ..survival.bounds import bounds_of, exit_counts
from ..survival.forecast import kaplan_meier, quantile

_ENOUGH_STEPS = 20


class Diverged(RunError):
    """A seed that has gone wrong. Reports name it as failed, and count it at its last score."""


class Unroll(NamedTuple):
    """[envs, steps, ...]."""

    transitions: Transitions
    held: Held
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
    """[episodes, steps]: the environment's own `success` in any step of the action, and False once it has ended."""
    inside_by_step: np.ndarray
    """The same for each step of the environment. Scores count these."""
    reached: np.ndarray
    """As `inside`, by the relabeler's test. The two should agree."""
    totals: dict[str, np.ndarray]
    """Each of the environment's metrics, summed over the episode."""
    length: np.ndarray
    """In actions."""
    env_steps: np.ndarray
    terminated: np.ndarray
    """An episode that becomes non-finite ends there, and counts as terminated."""
    non_finite: np.ndarray

    @property
    def first_observation(self) -> np.ndarray:
        return self.observations[:, 0]


def first_episodes(unrolls: Iterable[Unroll], rules: EpisodeRules) -> Rollouts:
    """Reads successive unrolls until the first episode of every environment has ended."""
    parts, ended = [], np.array(False)
    for part in unrolls:
        parts.append(part)
        ended = ended | part.transitions.ended.any(axis=1)
        if ended.all():
            break
    seen = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, : rules.episode_steps], *parts)
    steps = seen.transitions
    length = np.argmax(steps.ended, axis=1) + 1
    running = np.arange(steps.ended.shape[1]) < length[:, None]
    played = running[..., None] & seen.held.is_played
    metrics = seen.held.metrics | {"success": np.nan_to_num(seen.held.metrics["success"])}
    with np.errstate(invalid="ignore"):
        totals = {name: np.sum(values, axis=(1, 2), where=played, dtype=float) for name, values in metrics.items()}
    unplayed = (0, 0), (0, rules.episode_steps - running.shape[1])
    inside = np.pad(played & (metrics["success"] > 0), (*unplayed, (0, 0)))
    non_finite = np.any(running & steps.non_finite, axis=1)
    return Rollouts(
        steps.observation,
        steps.action,
        steps.achieved,
        inside=inside.any(axis=2),
        inside_by_step=inside.reshape(len(inside), -1)[:, : rules.episode_length],
        reached=np.pad(running & seen.reached, unplayed),
        totals=totals,
        length=length,
        env_steps=played.sum(axis=(1, 2)),
        terminated=non_finite | np.any(running & steps.terminated, axis=1),
        non_finite=non_finite,
    )


class Arrivals(NamedTuple):
    """When each episode first entered its goal, in steps of the environment: [episodes] each.

    One that never did is censored at the time limit, even if it terminated sooner: it would not have arrived by then.
    """

    time: np.ndarray
    event: np.ndarray

    @classmethod
    def of(cls, rollouts: Rollouts) -> "Arrivals":
        inside, event = rollouts.inside_by_step, rollouts.inside_by_step.any(axis=1)
        return cls(np.where(event, inside.argmax(axis=1) + 1, inside.shape[1]), event)

    @property
    def curve(self) -> np.ndarray:
        """The Kaplan-Meier estimate of the fraction that has arrived after 0, 1, … steps."""
        return kaplan_meier(self.time, self.event, int(self.time.max()) + 1)

    @property
    def median(self) -> float:
        """Infinity if fewer than half arrive. The margin is for a product that rounds an exact half down."""
        return float(quantile(self.curve, 0.5 - 1e-7))


def dwell_in_steps(dwell: int, action_repeat: int) -> int:
    """From the end of a stay's first action to the end of its last."""
    return (dwell - 1) * action_repeat + 1


def summarise(rollouts: Rollouts, dwell: int) -> dict[str, float]:
    """Means over all the episodes, in steps of the environment."""
    if rollouts.non_finite.all():
        raise Diverged(
            f"the simulator returned NaN or infinity in all {len(rollouts.length)} episodes of an evaluation."
        )
    counts = jax.device_get([exit_counts(rollouts.inside_by_step, k) for k in (dwell, 1)])
    bounds, at_1 = (bounds_of(arrivals, departures, len(rollouts.length)) for arrivals, departures in counts)
    means = {
        "eval/blowups": rollouts.non_finite.sum(),
        **{f"eval/episode_{name}": total for name, total in rollouts.totals.items()},
        "eval/episode_success_any": rollouts.totals["success"] > 0,
        "eval/avg_episode_length": rollouts.env_steps,
        "eval/termination_rate": rollouts.terminated,
        "eval/exit_probability": bounds.exit_probability,
        # The exit probability counts only episodes that have stayed for k steps. At one k, it compares policies.
        "eval/exit_probability_at_dwell_1": at_1.exit_probability,
        "eval/occupancy_bound": bounds.bound,
        "eval/tight_occupancy_bound": bounds.tight_bound,
        "eval/median_arrival_time": Arrivals.of(rollouts).median,
    }
    return {name: float(np.mean(np.asarray(values))) for name, values in means.items()}


class Outcomes(NamedTuple):
    """The few numbers of each episode that are kept however many episodes there are: [episodes, ...]."""

    goal: np.ndarray
    occupancy: np.ndarray
    terminated: np.ndarray

    @classmethod
    def of(cls, task: Task, rollouts: Rollouts) -> "Outcomes":
        return cls(
            task.split(rollouts.first_observation)[1].copy(), rollouts.inside_by_step.sum(axis=1), rollouts.terminated
        )


def by_goal(task: Task, outcomes: Outcomes) -> list[dict[str, Any]]:
    """The scores of the episodes of each goal. Goals that agree to a tenth of the radius count as one."""
    cells = np.round(10 * outcomes.goal / task.half_widths)
    _, first, group, counts = np.unique(cells, axis=0, return_index=True, return_inverse=True, return_counts=True)
    scores = {"success_rate": outcomes.occupancy > 0, "goal_occupancy": outcomes.occupancy}
    scores["termination_rate"] = outcomes.terminated
    means = {name: np.bincount(group.ravel(), values * 1.0) / counts for name, values in scores.items()}
    return [
        {"goal": np.round(outcomes.goal[example].astype(float), 4).tolist(), "episodes": int(counts[number])}
        | {name: float(values[number]) for name, values in means.items()}
        for number, example in enumerate(first)
    ]


def goal_test_doubts(rollouts: Rollouts) -> list[str]:
    """Compares the environment's `success` with the relabeler's test, and refuses one that contradicts the other.

    One that is only stricter or looser may be meant, as where success also needs a low speed.
    """

    def unmatched(steps: np.ndarray, others: np.ndarray) -> int:
        # JaxGCRL's pushers report success one step late, which an episode's last step cannot show.
        near = others | np.roll(others, 1, axis=1) | np.roll(others, -1, axis=1)
        return int(np.sum(steps & ~near & (np.arange(steps.shape[1]) < rollouts.length[:, None] - 1)))

    theirs, ours = rollouts.inside, rollouts.reached
    apart = unmatched(theirs, ours), unmatched(ours, theirs)
    if min(apart) >= _ENOUGH_STEPS and apart[0] > theirs.sum() / 2 and apart[1] > ours.sum() / 2:
        raise UserError(
            "the environment's `success` contradicts its goal_indices and goal_reach_thresh: most steps that meet "
            "either test fail the other. The agent would train for another goal than it is scored on. See "
            "docs/own-environments.md."
        )
    if sum(apart) <= 0.05 * np.sum(theirs | ours):
        return []
    return [
        "the environment's `success` disagrees with its goal_indices and goal_reach_thresh, so the agent trains for "
        "another goal than it is scored on. See docs/own-environments.md."
    ]
