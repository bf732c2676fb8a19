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
    from_window: bool = False
    """Random goals come from the sample's own window, and not from any environment."""


def sample_goals(
    task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, sources: GoalSources, dwell: int = 1
) -> jax.Array:
    """The paper's g⁽ᵏ⁾ for each step, from its current, future or random source: [batch, k, G]."""
    draw, own, random = candidate_goals(task, replay, steps, key, sources, dwell)
    return where((draw >= sources.current_share) & (draw < sources.current_share + sources.random_share), random, own)


def candidate_goals(
    task: Task, replay: ReplayBuffer, steps: Steps, key: jax.Array, sources: GoalSources, dwell: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """(a uniform number that picks the source, the current or a future sequence, a random goal [batch, 1, G])."""
    source_key, offset_key, random_key, _ = jax.random.split(key, 4)
    draw = jax.random.uniform(source_key, steps.length.shape)
    first = jnp.where(
        draw < sources.current_share, 0, sequence_start(offset_key, steps.length, dwell, sources.discount)
    )
    offsets = first[:, None] + jnp.arange(dwell)
    own = jnp.where(offsets[..., None] == 0, task.achieved(steps.state)[:, None], replay.future(steps, offsets))
    if sources.from_window:
        return draw, own, task.achieved(replay.from_window(task, steps, random_key))[:, None]
    return draw, own, task.achieved(replay.sample(task, random_key, len(draw)).state)[:, None]


def with_other_sources(
    task: Task,
    replay: ReplayBuffer,
    steps: Steps,
    key: jax.Array,
    sources: GoalSources,
    goals: jax.Array,
    *,
    mind_falls: bool,
    nearby_share: float = 0.0,
    commanded_share: float = 0.0,
    more_commanded: jax.Array | None = None,
) -> jax.Array:
    """The goals of `sample_goals` for this key, of which some future ones give way to the extensions' sources."""
    # The same key gives the same candidates, which the compiler then makes once.
    dwell = goals.shape[1]
    draw, own, random = candidate_goals(task, replay, steps, key, sources, dwell)
    source_key, _, _, termination_key = jax.random.split(key, 4)
    here, taken = task.achieved(steps.state)[:, None], sources.current_share + sources.random_share
    nearby = here + jnp.roll(own[:, :1] - here, 1, axis=0)
    goals = where((draw >= taken) & (draw < taken + nearby_share), nearby, goals)
    if mind_falls:
        # Cutting u to the episode gives a trajectory that terminates more near goals, so recklessness would pay.
        past_the_end = sources.discount ** jnp.maximum(steps.length - dwell + 1, 1)
        is_lost = steps.terminated & (jax.random.uniform(termination_key, draw.shape) < past_the_end)
        goals = where((draw >= taken) & is_lost, nearby if nearby_share else random, goals)
    is_commanded = draw >= 1 - commanded_share
    if more_commanded is not None:
        is_commanded |= jax.random.uniform(jax.random.fold_in(source_key, 1), draw.shape) < more_commanded
    return where(is_commanded, steps.goal[:, None], goals)


def where(condition: jax.Array, chosen: jax.Array, otherwise: jax.Array) -> jax.Array:
    return jnp.where(condition[:, None, None], chosen, otherwise)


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
    With `within`, a later T than that is not looked for.
    """

    def measure(step: Steps, sequence: jax.Array) -> tuple[jax.Array, jax.Array]:
        trajectory = replay.trajectory(step.env, step.slot, (within or horizon) + len(sequence))
        return first_match(trajectory, sequence, task.reached, step.length)

    time, event = jax.vmap(measure)(steps, goals)
    # After a termination the goal is never reached, so more is known than the trajectory shows.
    never = ~event & (steps.terminated | censor_at_horizon)
    return jnp.where(never, horizon, time), event


def occupancies(
    task: Task, replay: ReplayBuffer, steps: Steps, goal: jax.Array, edges: np.ndarray
) -> tuple[jax.Array, jax.Array]:
    """ChronoSRL's targets for goals [batch, G]: (each bin's fraction of steps in the goal, whether it was seen).

    Bin j holds the times from edges[j] to below edges[j + 1]. The fraction is a mean over the radii ε, ε/2 and ε/4.
    """

    def closeness(step: Steps, goal: jax.Array) -> jax.Array:
        trajectory = replay.trajectory(step.env, step.slot, int(edges[-1]))
        inside = sum(task.reached(goal + (trajectory - goal) / scale, goal) * 1.0 for scale in _OCCUPANCY_RADII)
        return jnp.where(jnp.arange(len(trajectory)) < step.length, inside, 0.0) / len(_OCCUPANCY_RADII)

    inside, widths = jax.vmap(closeness)(steps, goal), np.diff(edges)
    times = np.arange(inside.shape[1])[:, None]
    totals = jnp.matmul(inside, ((edges[:-1] <= times) & (times < edges[1:])) * 1.0, precision="highest")
    known = jnp.where(steps.terminated[:, None], widths, jnp.clip(steps.length[:, None] - edges[:-1], 0, widths))
    return totals / jnp.maximum(known, 1), known > 0
