"""Brax's spring step, laid out for vector units. It imports only JAX, Brax and MuJoCo's model.

Brax keeps vectors as [envs, links, 3], so the compiler's innermost loop has three elements. Here x, y and z are
separate arrays of [links or contacts, envs], and the same equations fuse into a few long loops. Brax defines the
physics, oddities included: tests/test_physics.py holds this package to it.
"""

from .pipeline import SpringPipeline
from .vectors import Unsupported

__all__ = ["SpringPipeline", "Unsupported"]
