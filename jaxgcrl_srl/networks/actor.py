"""The paper's π: a Gaussian that tanh squashes."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from .layers import Encoder

_LOG_STD_MIN, _LOG_STD_MAX = -5.0, 2.0


class Actor(nn.Module):
    """Gives the mean and the log standard deviation."""

    width: int
    depth: int
    action_size: int
    dtype: str = "float32"

    @nn.compact
    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        body = Encoder(self.width, self.depth, 2 * self.action_size, self.dtype, name="body")
        mean, spread = jnp.split(body(x), 2, axis=-1)
        return mean, _LOG_STD_MIN + (_LOG_STD_MAX - _LOG_STD_MIN) * (jnp.tanh(spread) + 1) / 2


def squashed_sample(mean: jax.Array, log_std: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """(action, its log density)."""
    noise = jax.random.normal(key, mean.shape)
    raw = mean + jnp.exp(log_std) * noise
    # log(1 − tanh²), in a form that stays finite when tanh saturates.
    log_slope = 2 * (jnp.log(2.0) - raw - jax.nn.softplus(-2 * raw))
    return jnp.tanh(raw), jnp.sum(jax.scipy.stats.norm.logpdf(noise) - log_std - log_slope, axis=-1)
