"""The sequence relabeler: gives each sampled step a sequence of k goals, and measures when its trajectory hits them.

This happens at sampling time, so one transition meets many goals, and a sample costs O(H·k).
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from ..envs.task import Task
from ..survival.hitting import first_match, sequence_start
from .replay import ReplayBuffer, Steps

_OCCUPANCY_RADII = (1.0, 0.5, 0.25)


@dataclass(frozen=True)
class GoalSources:
    """The fraction of goals from each source. What they leave goes to future states of the same episode."""

    discount: float
    """The γ of the distance to a future state."""
    current_share: float = 0.0
    random_share: float = 0.0
    commanded_share: float = 0.0
    """An extension: the goal that the episode was pursuing."""
    from_window: bool = False
    """Random goals come from the sample's own window, and not from any environment."""


def sample_goals(
    task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, sources: GoalSources, dwell: int = 1
) -> jax.Array:
    """The paper's g⁽ᵏ⁾ for each step, from its current, future or random source: [batch, k, G]."""
    source_key, offset_key, random_key, _ = jax.random.split(key, 4)
    draw = jax.random.uniform(source_key, steps.length.shape)
    is_current = draw < sources.current_share
    first = jnp.where(is_current, 0, sequence_start(offset_key, steps.length, dwell, sources.discount))
    offsets = first[:, None] + jnp.arange(dwell)
    goals = jnp.where(offsets[..., None] == 0, task.achieved(steps.state)[:, None], replay.future(steps, offsets))
    if sources.from_window:
        random_state = replay.from_window(task, steps, random_key)
    else:
        random_state = replay.sample(task, random_key, len(draw)).state
    is_random = ~is_current & (draw < sources.current_share + sources.random_share)
    goals = jnp.where(is_random[:, None, None], task.achieved(random_state)[:, None], goals)
    return jnp.where((draw >= 1 - sources.commanded_share)[:, None, None], steps.goal[:, None], goals)


def hitting_times(
    task: Task,
    replay: ReplayBuffer,
    steps: Steps,
    goals: jax.Array,
    horizon: int,
    censor_at_horizon: bool,
    within: int = 0,
) -> tuple[jax.Array, jax.Array]:
    """The paper's (t_h or c, δ) for goals [batch, k, G].

    T is measured on the trajectory wherever the goals came from: a future goal is usually entered before its step.
    With `within`, the label is censored there, and a later T is not looked for.
    """

    def measure(step: Steps, sequence: jax.Array) -> tuple[jax.Array, jax.Array]:
        trajectory = replay.trajectory(step.env, step.slot, (within or horizon) + len(sequence))
        return first_match(trajectory, sequence, task.reached, step.length)

    time, event = jax.vmap(measure)(steps, goals)
    # After a termination the goal is never reached, so more is known than the trajectory shows.
    has_seen_the_end = steps.length <= within + goals.shape[1] if within else True
    never = ~event & ((steps.terminated & has_seen_the_end) | censor_at_horizon)
    return jnp.where(never, horizon, time), event


def occupancies(
    task: Task, replay: ReplayBuffer, steps: Steps, goal: jax.Array, edges: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """ChronoSRL's targets for goals [batch, G]: (each bin's fraction of steps in the goal, whether it was seen).

    Bin j holds the times from edges[j] to below edges[j + 1]. The fraction is a mean over the radii ε, ε/2 and ε/4.
    """

    def closeness(step: Steps, goal: jax.Array) -> jax.Array:
        trajectory = replay.trajectory(step.env, step.slot, int(edges[-1]))
        inside = sum(task.reached(goal + task.gap(goal, trajectory) / scale, goal) * 1.0 for scale in _OCCUPANCY_RADII)
        return jnp.where(jnp.arange(len(trajectory)) < step.length, inside, 0.0) / len(_OCCUPANCY_RADII)

    inside, widths = jax.vmap(closeness)(steps, goal), np.diff(edges)
    times = np.arange(inside.shape[1])[:, None]
    totals = jnp.matmul(inside, ((edges[:-1] <= times) & (times < edges[1:])) * 1.0, precision="highest")
    known = jnp.where(steps.terminated[:, None], widths, jnp.clip(steps.length[:, None] - edges[:-1], 0, widths))
    return totals / jnp.maximum(known, 1), known > 0
