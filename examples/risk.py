"""A risk-sensitive actor, and a windy ledge on which the short route is the dangerous one. See docs/own-agents.md.

jaxgcrl compare --agents srl examples/risk.py:Cautious --envs examples/risk.py:Ledge --config examples/risk.toml
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from brax.envs import Env, State

from jaxgcrl_srl import SRL
from jaxgcrl_srl.survival import survival_curve


@dataclass(frozen=True, kw_only=True)
class Cautious(SRL):
    """SRL whose actor minimises the mean of its worst arrival times, which is their conditional value at risk."""

    worst: float = 0.25
    """The fraction of arrival times that count. With 1 it minimises their mean, as SRL does."""

    def value_of(self, logits: jax.Array) -> jax.Array:
        # Of the slowest episodes, this fraction has not arrived by each step.
        still_out = jnp.minimum(survival_curve(logits, self.edges)[..., :-1] / self.worst, 1)
        return -still_out @ self.discounting ** jnp.arange(self.horizon)


class Ledge(Env):
    """The short route to the goal follows the edge of a cliff, and gusts blow toward it. Inland it is safer."""

    state_dim = 2
    goal_indices = jnp.array([0, 1])
    goal_reach_thresh = 1.0
    observation_size, action_size, backend = 4, 2, "none"

    def reset(self, rng: jax.Array) -> State:
        start_key, wind_key = jax.random.split(rng)
        start, zero = jax.random.uniform(start_key, (2,), minval=-0.5, maxval=0.5) + jnp.array([-4, 0]), jnp.zeros(())
        return State(None, jnp.append(start, jnp.array([4.0, 0])), zero, zero, {"success": zero}, {"wind": wind_key})

    def step(self, state: State, action: jax.Array) -> State:
        wind_key, gust_key, strength_key = jax.random.split(state.info["wind"], 3)
        position, goal = jnp.split(state.obs, 2)
        position += 0.7 * action / jnp.maximum(jnp.linalg.norm(action), 1)
        is_on_the_ledge = jnp.abs(position[0]) < 2
        gust = is_on_the_ledge * jax.random.bernoulli(gust_key, 0.03) * jax.random.uniform(strength_key, maxval=4)
        position = position.at[1].add(-gust)
        has_fallen = is_on_the_ledge & (position[1] < -0.5)
        success = (jnp.linalg.norm(position - goal) < self.goal_reach_thresh).astype(float)
        return state.replace(
            obs=jnp.append(position, goal),
            reward=success,
            done=has_fallen.astype(float),
            metrics={"success": success},
            info=state.info | {"wind": wind_key},
        )
