"""What Brax's training wrappers would tell an environment about its episode, and what it tells us of the ending."""

import jax
import jax.numpy as jnp
from brax.envs import Env, State
from jax.typing import ArrayLike


def is_jaxgcrls(env: Env) -> bool:
    """One of JaxGCRL's own classes, unwrapped. Those end an episode only on failure, and never reset themselves."""
    return type(env).__module__.startswith("jaxgcrl.")


def with_step_count(env: Env, state: State, action: jax.Array, steps: ArrayLike) -> State:
    """`env.step`, with `info["steps"]` and `info["truncation"]` lent to a user's environment that lacks them."""
    lent = {} if is_jaxgcrls(env) else {"steps": jnp.asarray(steps, dtype=float), "truncation": jnp.zeros(())}
    lent = {name: value for name, value in lent.items() if name not in state.info}
    # A copy of the containers, since environments update `metrics` in place.
    state = jax.tree.map(lambda leaf: leaf, state)
    after = env.step(state.replace(info={**state.info, **lent}), action)
    if not isinstance(after, State):
        return after
    if "truncation" in lent:
        # The loop's state has no place for it, so a truncation is marked by the sign of `done`.
        truncated = jnp.asarray(after.info.get("truncation", 0)) > 0
        after = after.replace(done=jnp.where(truncated, -1.0, after.done))
    return after.replace(info={name: value for name, value in after.info.items() if name not in lent})


def endings(env: Env, state: State) -> tuple[jax.Array, jax.Array]:
    """(done, terminated). No goal is reached after a termination. A time limit or a success is not one."""
    done, terminated = state.done != 0, state.done > 0
    if not is_jaxgcrls(env):
        terminated &= (state.info.get("truncation", 0) == 0) & (state.metrics["success"] == 0)
    return done, terminated
