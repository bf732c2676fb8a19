"""An environment is known by what it computes: a hash of its traced `reset` and `step`, with their constants.

A trace changes with the libraries and the device, so hashes are compared only within one stack. It does not change with
our choice of simulator, since Brax's is traced.
"""

import dataclasses
import hashlib
import importlib.metadata
import inspect
import re
import sysconfig
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from brax.envs import Env

from .. import __version__
from .fast_physics import copied, robot_of, with_physics
from .robot import RobotTask
from .task import Task

Identities = dict[str, list[str]]
"""By stack, the hashes of a run's training and evaluation environments."""

_PARTIAL = "?"
"""Ends a hash that cannot vouch for all that the environment does."""
_HOST_CALLS = ("pure_callback", "io_callback", "custom_call", "ffi_call")
_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


def stack() -> str:
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ("jax", "brax", "mujoco"))
    return ", ".join([f"jaxgcrl-srl {__version__}", *versions, jax.default_backend()])


def are_same(one: Identities, other: Identities) -> bool | None:
    """None if the hashes cannot tell."""
    pairs = [pair for name in one.keys() & other.keys() for pair in zip(one[name], other[name], strict=False)]
    if any(a != b for a, b in pairs):
        return False
    return True if pairs and not any(a.endswith(_PARTIAL) for a, _ in pairs) else None


def identity_of(env: Env) -> str:
    """Equal for environments that compute the same, in any process and from any file."""
    if isinstance(env, RobotTask):
        # Its step is a call to the host, which a trace cannot see into.
        return _digest(env.file.checksum, *env.definition)
    if draws_without_a_key(env):
        return _PARTIAL
    task = Task.of(env)
    trace = trace_digest(env, lambda: task.reached(*jnp.ones((2, 1, task.goal_size))))
    return _digest(trace, task.state_dim, task.goal_indices) + _PARTIAL * trace.endswith(_PARTIAL)


def draws_without_a_key(env: Env) -> bool:
    """Such a draw is a constant of the trace, and another one each time."""
    return not isinstance(env, RobotTask) and trace_digest(env) != trace_digest(env)


def system_digests(robot: Any) -> list[str]:
    """Every number of a Brax system, with those that a trace does not show, such as its choice of integrator."""
    parts = ((part, field.name) for part in (robot.sys, robot.sys.opt) for field in dataclasses.fields(part))
    leaves = jax.tree.leaves([getattr(part, name) for part, name in parts if name != "mj_model"])
    options = getattr(robot.sys.mj_model, "opt", None)
    leaves += [getattr(options, name, 0) for name in ("integrator", "solver", "cone", "disableflags", "enableflags")]
    return [array_digest(leaf) for leaf in (robot._n_frames, *leaves) if np.asarray(leaf).dtype.kind in "biuf"]


def trace_digest(env: Any, goal_test: Callable[[], Any] = lambda: None) -> str:
    own, hasher = _with_marked_physics(getattr(env, "foreign", env)), _Hasher()

    def episode(key: jax.Array, action: jax.Array, steps: jax.Array) -> Any:
        start = own.reset(key)
        state = jax.tree.map(lambda leaf: leaf, start)
        after = own.step(state.replace(info={"steps": steps, "truncation": 0 * steps} | state.info), action)
        return start, after, goal_test()

    shapes = (jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((env.action_size,), ()))
    program, results = jax.make_jaxpr(episode, return_shape=True)(_KEY, *shapes)
    # An entry's name can decide what it means, as `terminated` and `truncated` do.
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree_util.tree_leaves_with_path(results)]
    system = system_digests(robot) if (robot := robot_of(own)) is not None else []
    return _digest(hasher.of(program), names, system) + _PARTIAL * hasher.calls_the_host


def _with_marked_physics(env: Any) -> Any:
    """Brax's step takes long to trace, so a mark stands in for it, which takes the same inputs and the whole system."""
    if robot_of(env) is None:
        return env
    twin = with_physics(copied(env), False)
    robot = robot_of(twin)
    if getattr(robot._pipeline, "__name__", "").startswith("brax."):
        mark = jax.jit(lambda state, *_: state)
        step = lambda system, state, action, *_: mark(state, action, jax.tree.leaves(system))  # noqa: E731
        robot._pipeline = types.SimpleNamespace(init=robot._pipeline.init, step=step)
    return twin


class _Hasher:
    """A value's hash comes from its operation and its inputs', so dead code and the order of lines do not count."""

    def __init__(self) -> None:
        self.calls_the_host = False
        # With the object, which keeps its id from being used again.
        self._programs: dict[int, tuple[Any, str]] = {}

    def of(self, value: Any) -> Any:
        if hasattr(value, "eqns"):
            if id(value) not in self._programs:
                self._programs[id(value)] = value, self._program(value)
            return self._programs[id(value)][1]
        if isinstance(value, Mapping):
            return [(name, self.of(part)) for name, part in sorted(value.items()) if name not in ("name", "debug_info")]
        if isinstance(value, list | tuple):
            return [self.of(part) for part in value]
        if isinstance(value, np.ndarray | jax.Array):
            return array_digest(value)
        return None if callable(value) and not isinstance(value, type) else re.sub(r" at 0x\w+", "", repr(value))

    def _program(self, closed: Any) -> str:
        program = getattr(closed, "jaxpr", closed)
        known = {variable: _digest(place, str(variable.aval)) for place, variable in enumerate(program.invars)}
        constants = getattr(closed, "consts", None) or range(len(program.constvars))
        known |= dict(zip(program.constvars, map(array_digest, constants), strict=True))

        def read(variables: list[Any]) -> list[str]:
            return [array_digest(each.val) if hasattr(each, "val") else known[each] for each in variables]

        for line in program.eqns:
            self.calls_the_host |= line.primitive.name in _HOST_CALLS
            operation = _digest(line.primitive.name, self.of(line.params), read(line.invars))
            known |= {variable: f"{operation}{place}" for place, variable in enumerate(line.outvars)}
        return _digest(read(program.outvars))


def array_digest(value: Any) -> str:
    if jnp.issubdtype(getattr(value, "dtype", np.dtype(float)), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return _digest(array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest())


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def source_of(env: Env) -> dict[str, str | None]:
    """Where the environment's code came from: its class, the package or file, and that file's checksum."""
    if isinstance(env, RobotTask):
        return {"class": RobotTask.__name__, "file": env.file_name, "sha256": env.file.checksum}
    robot = getattr(env, "unwrapped", env)
    robot = getattr(robot, "foreign", robot)
    kind = getattr(robot, "braxs_class", type(robot))
    try:
        file = Path(inspect.getfile(kind))
        checksum = hashlib.sha256(file.read_bytes()).hexdigest()[:16]
    except (TypeError, OSError):
        return {"class": kind.__qualname__, "file": None, "sha256": None}
    packages = Path(sysconfig.get_path("purelib"))
    place = f"installed {file.relative_to(packages)}" if file.is_relative_to(packages) else str(file)
    return {"class": kind.__qualname__, "file": place, "sha256": checksum}
