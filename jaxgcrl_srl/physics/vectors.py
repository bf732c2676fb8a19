"""Vectors and quaternions whose components are separate arrays of [rows, envs].

A component may also be one of the robot's constants: a column [rows, 1], or a float if all rows agree. Products with
a constant 0 or 1 are left out while tracing, which the compiler may not do since 0 × NaN is NaN.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Scalar = Any
"""A float, a constant column [rows, 1], or an array [rows, envs]."""
Tree = TypeVar("Tree")

# arctan(x) / x on [0, 1] as a polynomial in x², to 2e-8: Abramowitz and Stegun, formula 4.4.49.
_ARCTAN = (0.0028662257, -0.0161657367, 0.0429096138, -0.07528964, 0.1065626393, -0.1420889944, 0.1999355085)
_ARCTAN_TERMS = (*_ARCTAN, -0.3333314528, 1.0)


class Unsupported(Exception):
    """The system uses something that only Brax's own step has. The message says what."""


def constant(values: Any) -> Scalar:
    """One number for each row."""
    column = np.array(values, dtype=np.float32).reshape(-1, 1)
    column[np.abs(column) < 1e-9] = 0
    return float(column[0, 0]) if (column == column[0]).all() else column


def _equals(value: Scalar, number: float) -> bool:
    return isinstance(value, float) and value == number


def times(a: Scalar, b: Scalar) -> Scalar:
    if _equals(a, 0) or _equals(b, 0):
        return 0.0
    return b if _equals(a, 1) else a if _equals(b, 1) else a * b


def plus(*terms: Scalar) -> Scalar:
    kept = [term for term in terms if not _equals(term, 0)]
    return sum(kept[1:], kept[0]) if kept else 0.0


def minus(a: Scalar, b: Scalar) -> Scalar:
    return a if _equals(b, 0) else -b if _equals(a, 0) else a - b


class Vec(NamedTuple):
    x: Scalar
    y: Scalar
    z: Scalar

    @classmethod
    def constant(cls, rows: Any) -> "Vec":
        return cls(*map(constant, np.reshape(rows, (-1, 3)).T))

    def __add__(self, other: "Vec") -> "Vec":  # type: ignore[override]
        return Vec(*map(plus, self, other))

    def __sub__(self, other: "Vec") -> "Vec":
        return Vec(*map(minus, self, other))

    def __neg__(self) -> "Vec":
        return ZERO - self

    def __mul__(self, factor: Scalar) -> "Vec":
        return Vec(*(times(part, factor) for part in self))

    def dot(self, other: "Vec") -> Scalar:
        return plus(*map(times, self, other))

    def cross(self, other: "Vec") -> "Vec":
        return Vec(*(minus(times(self[i - 2], other[i - 1]), times(self[i - 1], other[i - 2])) for i in range(3)))

    def norm(self) -> Scalar:
        return jnp.sqrt(self.dot(self))


ZERO, X, Y, Z = Vec(0.0, 0.0, 0.0), Vec(1.0, 0.0, 0.0), Vec(0.0, 1.0, 0.0), Vec(0.0, 0.0, 1.0)


class Quat(NamedTuple):
    w: Scalar
    x: Scalar
    y: Scalar
    z: Scalar

    @classmethod
    def constant(cls, rows: Any) -> "Quat":
        return cls(*map(constant, np.reshape(rows, (-1, 4)).T))

    def __matmul__(self, other: "Quat") -> "Quat":
        u, v = Vec(*self[1:]), Vec(*other[1:])
        return Quat(minus(times(self.w, other.w), u.dot(v)), *(v * self.w + u * other.w + u.cross(v)))

    def inverse(self) -> "Quat":
        return Quat(self.w, *-Vec(*self[1:]))

    def normalised(self) -> "Quat":
        norm = jnp.sqrt(plus(*map(times, self, self)))
        return Quat(*(part / norm for part in self))

    def axes(self) -> tuple[Vec, Vec, Vec]:
        """Where x, y and z turn to. As in Brax, a quaternion that is not of length 1 also scales."""
        w, x, y, z = self
        ww, xx, yy, zz = map(times, self, self)
        xy, xz, yz, wx, wy, wz = (times(2.0, times(*pair)) for pair in ((x, y), (x, z), (y, z), (w, x), (w, y), (w, z)))
        return (
            Vec(minus(plus(ww, xx), plus(yy, zz)), plus(xy, wz), minus(xz, wy)),
            Vec(minus(xy, wz), minus(plus(ww, yy), plus(xx, zz)), plus(yz, wx)),
            Vec(plus(xz, wy), minus(yz, wx), minus(plus(ww, zz), plus(xx, yy))),
        )

    def rotate(self, vector: Vec) -> Vec:
        return combine(self.axes(), vector)

    def unrotate(self, vector: Vec) -> Vec:
        return Vec(*(axis.dot(vector) for axis in self.axes()))


IDENTITY = Quat(1.0, 0.0, 0.0, 0.0)


class Links(NamedTuple):
    """The state that the substeps advance: each link's centre of mass and orientation, and their velocities."""

    pos: Vec
    rot: Quat
    vel: Vec
    ang: Vec


WORLD = Links(ZERO, IDENTITY, ZERO, ZERO)


def combine(vectors: Sequence[Vec], amounts: Iterable[Scalar]) -> Vec:
    return functools.reduce(Vec.__add__, map(Vec.__mul__, vectors, amounts))


def rows(tree: Tree, index: Any) -> Tree:
    """Those rows of every component."""
    index = np.asarray(index)
    is_run = (np.diff(index) == 1).all()

    def take(part: Scalar) -> Scalar:
        if isinstance(part, float):
            return part
        if isinstance(part, np.ndarray):
            return constant(part[index])
        return part[index[0] : index[-1] + 1] if is_run else _gather(part, index)

    return jax.tree.map(take, tree)


def _gather(array: jax.Array, index: np.ndarray) -> jax.Array:
    """Not a product with a 0/1 matrix, which a GPU would round. `array[index]` takes ten times as long to trace."""
    numbers = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(0,), start_index_map=(0,))
    return jax.lax.gather(
        array, index[:, None].astype(np.int32), numbers, (1, array.shape[1]), mode="promise_in_bounds"
    )


def sum_by_link(tree: Tree, link_of_row: np.ndarray, links: int) -> Tree:
    """[rows, envs] -> [links, envs]. Rows of the world, −1, are dropped."""
    members = [np.flatnonzero(link_of_row == link) for link in range(links)]
    total = jax.tree.map(lambda _: 0.0, tree)
    for rank in range(max(map(len, members))):
        present = constant([rank < len(own) for own in members])
        chosen = rows(tree, [own[rank] if rank < len(own) else 0 for own in members])
        total = jax.tree.map(lambda old, new, present=present: plus(old, times(present, new)), total, chosen)
    return total


def filled(tree: Tree, shape: tuple[int, ...]) -> Tree:
    """With every component an array of this shape."""
    return jax.tree.map(lambda part: jnp.broadcast_to(jnp.asarray(part, dtype=float), shape), tree)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def stored(tree: Tree) -> Tree:
    """Computed once. XLA's CPU compiler repeats cheap work for every use, but never a division, such as this by 1."""
    if not on_cpu():
        return tree
    return jax.tree.map(lambda part: _over_one(part) if isinstance(part, jax.Array) else part, tree)


@functools.partial(jax.jit, inline=True)
def _over_one(array: jax.Array) -> jax.Array:
    return array / (1 + 0 * array)


@jax.jit
def arctan2(y: jax.Array, x: jax.Array) -> jax.Array:
    """XLA's own calls the C library for one number at a time."""
    ratio = jnp.minimum(abs(x), abs(y)) / jnp.maximum(jnp.maximum(abs(x), abs(y)), 1e-30)
    angle = ratio * functools.reduce(lambda total, term: total * ratio**2 + term, _ARCTAN_TERMS, jnp.zeros(()))
    angle = jnp.where(abs(y) > abs(x), np.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, np.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)
