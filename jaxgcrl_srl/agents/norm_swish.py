"""LayerNorm and then Swish, as one operation with its gradient written out.

Every layer of every network ends in this. As one operation it is traced once and not once for each layer, and its
gradient takes fewer passes over the activations than the automatic one.
"""

import jax
import jax.numpy as jnp

_EPSILON = 1e-6  # Flax's.

Saved = tuple[jax.Array, jax.Array, jax.Array, jax.Array, jax.Array]


@jax.custom_vjp
def norm_swish(x: jax.Array, scale: jax.Array, shift: jax.Array) -> jax.Array:
    return _forward(x, scale, shift)[0]


@jax.jit
def _forward(x: jax.Array, scale: jax.Array, shift: jax.Array) -> tuple[jax.Array, Saved]:
    centred = x - _mean(x)
    inverse_std = jax.lax.rsqrt(_mean(centred**2) + _EPSILON)
    normal = centred * inverse_std
    y = normal * scale + shift
    gate = jax.nn.sigmoid(y)
    return y * gate, (normal, inverse_std, gate, scale, shift)


@jax.jit
def _backward(saved: Saved, d_out: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    normal, inverse_std, gate, scale, shift = saved
    d_y = d_out * gate * (1 + (normal * scale + shift) * (1 - gate))
    d_normal, batch = d_y * scale, tuple(range(d_out.ndim - 1))
    d_x = inverse_std * (d_normal - _mean(d_normal) - normal * _mean(d_normal * normal))
    return d_x, jnp.sum(d_y * normal, axis=batch), jnp.sum(d_y, axis=batch)


def _mean(x: jax.Array) -> jax.Array:
    return jnp.mean(x, axis=-1, keepdims=True)


norm_swish.defvjp(_forward, _backward)
