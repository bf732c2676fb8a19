"""Faster forms of Brax's steps. It imports only JAX, Brax and MuJoCo.

`native` steps MJX's models with MuJoCo's C library. The rest is Brax's spring step, laid out for vector units.
Brax keeps vectors as [envs, links, 3], so the compiler's innermost loop has three elements. Here x, y and z are
separate arrays of [links or contacts, envs], and the same equations fuse into a few long loops. Brax defines the
physics, oddities included: tests/physics/test_physics.py holds this package to it.
"""

from .native import NativePipeline
from .pipeline import SpringPipeline
from .vectors import Unsupported

__all__ = ["NativePipeline", "SpringPipeline", "Unsupported"]
