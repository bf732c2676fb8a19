"""The dwell, in about a minute: SRL with k = 1 pushes a stone through its goal, and with k = 8 leaves it there.

python examples/dwell.py
"""

from typing import Any

import jax
import jax.numpy as jnp
from brax.envs import Env, State

from jaxgcrl_srl import evaluate, train


class Curling(Env):
    """A stone on ice. It can be pushed forward but never pulled back, so an overshoot cannot be undone."""

    state_dim = 2  # the position and the speed
    goal_indices = jnp.array([0])
    goal_reach_thresh = 0.5
    observation_size, action_size, backend = 3, 1, "none"

    def reset(self, rng: jax.Array) -> State:
        zero, goal = jnp.zeros(()), jax.random.uniform(rng, minval=-1, maxval=1)
        return State(None, jnp.array([-4.0, 0.0, goal]), zero, zero, {"success": zero})

    def step(self, state: State, action: jax.Array) -> State:
        position, speed, goal = state.obs
        speed = 0.85 * speed + 0.15 * jnp.maximum(2 * action[0] - 1, 0)
        position += 0.6 * speed
        success = (jnp.abs(position - goal) < self.goal_reach_thresh).astype(float)
        return state.replace(obs=jnp.array([position, speed, goal]), reward=success, metrics={"success": success})


# The paper's method and sampling, with no extension, at a size that suits the task.
SIZES: dict[str, Any] = {"depth": 2, "h_dim": 32, "repr_dim": 16, "batch_size": 128}
SIZES |= {"steps_per_update": 16, "total_env_steps": 130_000}
SIZES |= {"episode_length": 50, "horizon": 50, "num_bins": 16, "basis_rank": 16, "min_replay_size": 100, "num_evals": 1}


def scores(dwell: int, seed: int = 0) -> dict[str, float]:
    run = train("srl", Curling, preset="small", dwell=dwell, seed=seed, exp_name=f"curling_k{dwell}", **SIZES)
    return evaluate(run.path, dwell=1)


if __name__ == "__main__":
    results = {dwell: scores(dwell) for dwell in (1, 8)}
    print("\n k  success rate  steps of 50 in the goal  exit probability")
    for dwell, result in results.items():
        print(
            f"{dwell:2}{result['success_rate']:14.2f}{result['goal_occupancy']:25.1f}{result['exit_probability']:18.2f}"
        )
