"""The residual trunk that every network is made of.

Layers are named explicitly because stored runs refer to their parameters by name.
"""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from ..survival.head import KERNEL_INIT

LAYERS_IN_A_BLOCK = 4
_EPSILON = 1e-6  # Flax's, for LayerNorm.

_IS_FUSED = contextvars.ContextVar("is_fused", default=False)


@contextlib.contextmanager
def fused_gradients() -> Iterator[None]:
    """Layers that are traced within this have our faster gradients. Those rule out forward mode, as in `jax.jacfwd`."""
    token = _IS_FUSED.set(True)
    try:
        yield
    finally:
        _IS_FUSED.reset(token)


class Dense(nn.Module):
    """Flax's, with a faster gradient for the bias."""

    width: int
    kernel_init: Any = KERNEL_INIT
    dtype: str = "float32"
    """Of the factors of the products in a layer with `norm`. Their sums, and all else, have 32 bits."""

    @nn.compact
    def __call__(self, x: jax.Array, *norm: jax.Array) -> jax.Array:
        """With `norm`, a scale and a shift, LayerNorm and Swish follow."""
        kernel = self.param("kernel", self.kernel_init, (x.shape[-1], self.width))
        bias, rows = self.param("bias", nn.initializers.zeros, (self.width,)), x.reshape(-1, x.shape[-1])
        if _IS_FUSED.get():
            y = layer(self.dtype, rows, kernel, bias, *norm) if norm else _plus_bias(rows @ kernel, bias)
        else:
            y = _plain_layer(self.dtype, rows, kernel, bias, *norm) if norm else rows @ kernel + bias
        return y.reshape(*x.shape[:-1], self.width)


class Trunk(nn.Module):
    """A stem and then `depth` layers, each Dense, LayerNorm and Swish. Every full four of them have a skip."""

    width: int
    depth: int
    dtype: str = "float32"
    """Of the layers after the stem. In 16 bits, a position 28 m from the origin would be rounded by up to 6 cm."""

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
        return Dense(self.width, dtype=self.dtype if number else "float32", name=f"dense_{number}")(x, scale, shift)


class Encoder(nn.Module):
    width: int
    depth: int
    size: int
    dtype: str = "float32"

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return Dense(self.size, name="out")(Trunk(self.width, self.depth, self.dtype, name="trunk")(x))


def joined(*parts: jax.Array) -> jax.Array:
    """Concatenates on the last axis. XLA's CPU compiler would branch on every number to find the part it is in."""
    whole, start = jnp.zeros((*parts[0].shape[:-1], sum(part.shape[-1] for part in parts))), 0
    for part in parts:
        whole = jax.lax.dynamic_update_slice_in_dim(whole, part.astype(whole.dtype), start, axis=-1)
        start += part.shape[-1]
    return whole


def run(network: nn.Module, params: dict[str, Any], *inputs: jax.Array, **options: Any) -> Any:
    return network.apply({"params": params}, *inputs, **options)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def layer(
    dtype: str, x: jax.Array, kernel: jax.Array, bias: jax.Array, scale: jax.Array, shift: jax.Array
) -> jax.Array:
    """Dense, LayerNorm and Swish as one operation, whose gradient takes fewer passes than the automatic one."""
    return _forward(dtype, x, kernel, bias, scale, shift)[0]


@functools.partial(jax.jit, static_argnums=0)
def _plain_layer(*inputs: Any) -> jax.Array:
    """Not through `_forward`'s own `jit`: JAX 0.4.25 can mistake the gradient of one that returns its inputs."""
    return inspect.unwrap(_forward)(*inputs)[0]


@functools.partial(jax.jit, static_argnums=0)
def _forward(dtype: str, x: jax.Array, kernel: jax.Array, bias: jax.Array, scale: jax.Array, shift: jax.Array) -> Any:
    # Centring the parameters centres every row of the output, and there are fewer of them.
    kernel, bias = _centred(kernel), _centred(bias)
    product = _product(dtype, x, kernel)
    inverse_std = jax.lax.rsqrt(_row_mean((product + bias) ** 2) + _EPSILON)
    y = (product + bias) * inverse_std * scale + shift
    gate = 0.5 + 0.5 * jnp.tanh(0.5 * y)
    return y * gate, (x, kernel, bias, scale, shift, product, inverse_std, gate)


@functools.partial(jax.jit, static_argnums=0)
def _backward(dtype: str, saved: Any, d_out: jax.Array) -> tuple[jax.Array, ...]:
    x, kernel, bias, scale, shift, product, inverse_std, gate = saved
    normal = (product + bias) * inverse_std
    # XLA would repeat this for each of its uses, but it never repeats a division.
    d_y = d_out * gate * (1 + (normal * scale + shift) * (1 - gate)) / (1 + 0 * scale)
    d_product = inverse_std * (d_y * scale - normal * _row_mean(d_y * scale * normal))
    d_kernel, d_bias = _centred(_product(dtype, x.T, d_product)), _centred(_batch_sum(d_product))
    return _product(dtype, d_product, kernel.T), d_kernel, d_bias, _batch_sum(d_y * normal), _batch_sum(d_y)


@jax.custom_vjp
def _plus_bias(x: jax.Array, bias: jax.Array) -> jax.Array:
    return x + bias


def _product(dtype: str, left: jax.Array, right: jax.Array) -> jax.Array:
    if dtype == "float32":
        return left @ right
    # A CPU multiplies in 32 bits, and its compiler would drop a cast alone. This way it gives what a GPU does.
    kind = jnp.finfo(jnp.dtype(dtype))
    left, right = (jax.lax.reduce_precision(factor, kind.nexp, kind.nmant).astype(dtype) for factor in (left, right))
    return jnp.matmul(left, right, preferred_element_type=jnp.float32)


def _batch_sum(x: jax.Array) -> jax.Array:
    """As a product of matrices: XLA's CPU compiler sums a column, or multiplies a vector, one number at a time."""
    return jnp.matmul(jnp.ones((2, len(x)), x.dtype), x, precision="highest")[0]


def _row_mean(x: jax.Array) -> jax.Array:
    return jnp.mean(x, axis=-1, keepdims=True)


def _centred(x: jax.Array) -> jax.Array:
    return x - _row_mean(x)


layer.defvjp(_forward, _backward)
_plus_bias.defvjp(lambda x, bias: (x + bias, None), lambda _, d_out: (d_out, _batch_sum(d_out)))
