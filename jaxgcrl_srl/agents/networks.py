"""The residual trunk and the actor, which SRL and its baseline share.

Layers are named explicitly because stored runs refer to their weights by name.
"""

import functools
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from .norm_swish import norm_swish

LAYERS_IN_A_BLOCK = 4
_LOG_STD_MIN, _LOG_STD_MAX = -5.0, 2.0

# JaxGCRL's initialisation.
Dense = functools.partial(nn.Dense, kernel_init=nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform"))


class Trunk(nn.Module):
    """A stem and then `depth` layers, each Dense, LayerNorm and Swish. Every full four of them have a skip."""

    width: int
    depth: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        skip = x = self._layer(x, 0)
        for number in range(1, self.depth + 1):
            x = self._layer(x, number)
            if number % LAYERS_IN_A_BLOCK == 0:
                skip = x = x + skip
        return x

    def _layer(self, x: jax.Array, number: int) -> jax.Array:
        scale = self.param(f"scale_{number}", nn.initializers.ones, (self.width,))
        shift = self.param(f"shift_{number}", nn.initializers.zeros, (self.width,))
        return norm_swish(Dense(self.width, name=f"dense_{number}")(x), scale, shift)


class Encoder(nn.Module):
    width: int
    depth: int
    size: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return Dense(self.size, name="out")(Trunk(self.width, self.depth, name="trunk")(x))


class Actor(nn.Module):
    """The paper's π: the mean and the log standard deviation of a Gaussian, which tanh then squashes."""

    width: int
    depth: int
    action_size: int

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        mean, spread = jnp.split(Encoder(self.width, self.depth, 2 * self.action_size, name="body")(x), 2, axis=-1)
        return mean, _LOG_STD_MIN + (_LOG_STD_MAX - _LOG_STD_MIN) * (jnp.tanh(spread) + 1) / 2


def run(network: nn.Module, weights: dict[str, Any], *inputs: jax.Array) -> Any:
    return network.apply({"params": weights}, *inputs)


def squashed_sample(mean: jax.Array, log_std: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(action, its log density)."""
    noise = jax.random.normal(key, mean.shape)
    raw = mean + jnp.exp(log_std) * noise
    # log(1 − tanh²), in a form that stays finite when tanh saturates.
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))
    return jnp.tanh(raw), jnp.sum(jax.scipy.stats.norm.logpdf(noise) - log_std - log_slope, axis=-1)
