"""`--termination-critic`: a critic with no goal. How long will the episode go on after this action?

    Z(s, a) = (1 − γ) Σₜ γᵗ Pr(step t is played)

That is 1 for a robot that never falls. The idea is Safe-CRL's (arXiv 2608.26571), which fits it by Monte Carlo. Here it
is fitted by a Bellman backup, so that it judges the present policy and not those that filled the replay buffer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from ..data.replay import Steps
from ..networks.inputs import Inputs
from ..networks.layers import Encoder, joined, run
from ..training.algorithm import Params

DISCOUNT, BACKUP_STEPS = 0.99, 4
_NETWORK, _FIRST_LOGIT = Encoder(width=64, depth=2, size=1), 3.0


class Stretch(NamedTuple):
    """Steps, and the state that the backup starts from. They are its own, so it asks nothing of an agent's batch."""

    steps: Steps
    later_state: jax.Array


class Label(NamedTuple):
    state: jax.Array
    action: jax.Array
    z: jax.Array
    is_known: jax.Array


def init(inputs: Inputs, action_size: int, key: jax.Array) -> Params:
    """Near 1 for every action, so that it leaves the actor alone where no episode terminates."""
    state, action = jnp.zeros((1, inputs.task.state_dim)), jnp.zeros((1, action_size))
    params = _NETWORK.init(key, joined(inputs.state(state), action))["params"]
    return params | {"out": {"kernel": jnp.zeros((_NETWORK.width, 1)), "bias": jnp.full(1, _FIRST_LOGIT)}}


def logit(inputs: Inputs, params: Params, state: jax.Array, action: jax.Array) -> jax.Array:
    """Z is its sigmoid: [batch, ...] -> [batch]."""
    return run(_NETWORK, params, joined(inputs.state(state), action))[:, 0]


def label(inputs: Inputs, steps: Steps, count: int, later_logit: jax.Array) -> Label:
    """From the target network's logit `count` steps later. A truncation before then hides what would have followed."""
    goes_on = steps.length > count
    z = jnp.where(goes_on, 1 - DISCOUNT**count * jax.nn.sigmoid(-later_logit), 1 - DISCOUNT**steps.length)
    return Label(inputs.normalised(steps.state), steps.action, z, goes_on | steps.terminated)


def loss(params: Params, inputs: Inputs, label: Label) -> jax.Array:
    errors = optax.sigmoid_binary_cross_entropy(logit(inputs, params, label.state, label.action), label.z)
    return jnp.mean(label.is_known * errors)
