"""The Bellman backup of a survival curve. If there is no arrival within n steps, then for t ≥ n

    S(t | s₀, a₀, g) = S(t − n | sₙ, π(sₙ, g), g).

So a label can be censored at n and completed by the critic's own forecast. It is an extension of the paper's method.
Bellman targets for hazards, without control, are from TCSR and DeepTCSR (arXiv 2410.06786), and reachability by horizon
is from C-Learning (arXiv 2011.12363).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .bins import check_labels, check_logits, signed
from .hitting import GoalTest
from .likelihood import softplus
from .value import survival_at_edges


class SoftLabel(NamedTuple):
    """A distribution of T, as the fraction of a sample that meets each fate in each bin: [..., K+1] each."""

    arrivals: jax.Array
    survivors: jax.Array


def soft_hazard_nll(logits: ArrayLike, label: SoftLabel) -> jax.Array:
    """The paper's likelihood with soft counts: logits [..., K+1] -> [...]. For a hard label it is `hazard_nll`.

        −Σⱼ arrivalsⱼ log σ(logitⱼ) + survivorsⱼ log(1 − σ(logitⱼ))

    Half of this sample arrives in the first bin and half in the second, and every hazard is a half:

    >>> label = SoftLabel(arrivals=jnp.array([0.5, 0.5]), survivors=jnp.array([0.5, 0.0]))
    >>> print(f"{soft_hazard_nll(jnp.zeros(2), label) / jnp.log(2):.2f} bits")
    1.50 bits
    """
    logits, (arrivals, survivors) = jnp.asarray(logits, dtype=float), (jnp.asarray(part, float) for part in label)
    if not logits.shape == arrivals.shape == survivors.shape:
        raise ValueError(f"logits are {logits.shape}, and the label is {arrivals.shape} and {survivors.shape}")
    # One softplus serves both fates, and an infinite logit costs nothing where no part of the sample goes against it.
    size, against = jnp.where(logits >= 0, logits, -logits), jnp.where(logits >= 0, survivors, arrivals)
    return jnp.sum((arrivals + survivors) * softplus(-size) + against * jnp.where(against != 0, size, 0), axis=-1)


def backup_label(
    time: ArrayLike, event: ArrayLike, steps: ArrayLike, goes_on: ArrayLike, later_logits: ArrayLike, edges: ArrayLike
) -> SoftLabel:
    """The label (time, event), censored after n = `steps` and completed by the forecast from sₙ, with no gradient.

        S(t) = 1 for t < n, and S(t − n | sₙ) from there on

    Args:
        time, event: [...], the trajectory's own label, as for `hazard_nll`. It stands if T < n, or if not `goes_on`.
        steps: n, one for all or [...]. With a dwell it must not cut a stay in two; see `backup_steps`.
        goes_on: bool [...], whether the episode has a state sₙ from which it went on.
        later_logits: [..., K+1], a target critic's at sₙ, for the policy's action there.
        edges: from `bin_edges`. Between them, T is taken to be uniform.

    There is no arrival in two steps, and from there the critic gives even odds of arriving at each step:

    >>> edges = jnp.arange(5)
    >>> backup_label(9, False, 2, True, jnp.zeros(5), edges).arrivals.round(3).tolist()
    [0.0, 0.0, 0.5, 0.25, 0.125]
    """
    later_logits, edges = jnp.asarray(later_logits, dtype=float), signed(edges)
    check_logits(later_logits, edges)
    check_labels(later_logits, time, event, steps, goes_on)
    time, steps, event, goes_on = (
        jnp.broadcast_to(signed(values), later_logits.shape[:-1])[..., None] for values in (time, steps, event, goes_on)
    )
    event = event.astype(bool)
    is_completed = goes_on.astype(bool) & ~(event & (time < steps))
    later = _survival_at(survival_at_edges(jax.lax.stop_gradient(later_logits)), edges, edges - steps)
    survival = jnp.where(is_completed, later, ~event | (edges < time))
    at_risk = jnp.concatenate([jnp.ones_like(survival[..., :1]), survival[..., :-1]], axis=-1)
    is_known = is_completed | event | (edges <= time)
    return SoftLabel(is_known * (at_risk - survival), is_known * survival)


def backup_steps(trajectory: jax.Array, goals: jax.Array, reached: GoalTest, steps: int) -> jax.Array:
    """The first n ≥ `steps` at which no dwell is under way: trajectory [steps + k − 1, G], goals [k, G] -> [].

    A forecast from sₙ counts a dwell from its start, so it would forget the steps already spent in the goal. Waiting
    until that dwell is complete or broken takes at most k − 1 steps, and makes the backup exact for (g, …, g).
    In a sequence of different goals, another dwell can have begun by then, and that one is forgotten.
    The trajectory starts at φ(s₁), and `reached(achieved, goal)` says what is in a goal.

    >>> in_the_goal = jnp.array([[0], [1], [1], [0], [0]])
    >>> int(backup_steps(in_the_goal, jnp.ones((3, 1)), lambda here, goal: (here == goal)[..., 0], steps=2))
    4
    """
    trajectory, goals, steps, dwell = signed(trajectory), signed(goals), int(steps), len(goals)
    if trajectory.ndim != 2 or goals.ndim != 2 or len(trajectory) < steps + dwell - 1:
        raise ValueError(
            f"expected a trajectory [{steps} + k − 1, G] and goals [k, G]: {trajectory.shape}, {goals.shape}"
        )
    # After each step, whether a dwell that is not yet complete has just matched its i-th goal.
    matched, under_way = jnp.ones(len(trajectory), dtype=bool), jnp.zeros(len(trajectory), dtype=bool)
    for goal in goals[:-1]:
        matched &= reached(trajectory, goal)
        under_way, matched = under_way | matched, jnp.append(False, matched[:-1])
    return steps + jnp.argmin(jnp.append(under_way[steps - 1 : steps + dwell - 2], False))


def _survival_at(at_edges: jax.Array, edges: jax.Array, times: jax.Array) -> jax.Array:
    """S(t), linear between the edges, and 1 before time 0. A linear log S would move each backup's arrivals."""
    right = jnp.clip(jnp.searchsorted(edges, times, method="scan_unrolled"), 1, len(edges) - 1)
    before, after = (jnp.take_along_axis(at_edges, index, axis=-1) for index in (right - 1, right))
    fraction = (times - edges[right - 1]) / (edges[right] - edges[right - 1])
    return jnp.where(times < 0, 1.0, before + fraction * (after - before))
