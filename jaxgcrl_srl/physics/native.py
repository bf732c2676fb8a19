"""Brax's `mjx` pipeline, stepped by MuJoCo's C library on the host.

MJX is MuJoCo rewritten for accelerators, and on a CPU the original is far faster. Each call gets the whole state that a
step depends on and keeps nothing, so a result is the same on any number of threads, and after a resume.
"""

import copy
import dataclasses
import inspect
import itertools
import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from brax.base import Base, Motion, System, Transform
from flax import struct

from .vectors import Unsupported

_INPUTS = (
    *("time", "qpos", "qvel", "act", "qacc_warmstart"),
    *("ctrl", "qfrc_applied", "xfrc_applied", "eq_active", "mocap_pos", "mocap_quat"),
)
_DERIVED = (
    *("qacc", "qfrc_actuator", "qfrc_constraint", "actuator_force"),
    *("xpos", "xquat", "xmat", "xipos", "site_xpos", "cvel", "cinert", "subtree_com"),
)
# The arrays that a step changes. The time comes apart from them, since the library holds it as a number.
_OUTPUTS = ("qpos", "qvel", "act", "qacc_warmstart", *_DERIVED)
# Where MJX would give NaN, the library starts again from time 0. A step that begins at this time shows that.
_LATE = 1e6
_LAST_WITH_MJXS_DAMPING = 327  # The latest version that is known to have it.
_BATCHED = {"vmap_method": "expand_dims"} if "vmap_method" in inspect.signature(jax.pure_callback).parameters else None

NativeState: Any = struct.dataclass(
    type("NativeState", (Base,), {"__annotations__": dict.fromkeys(("q", "qd", "x", "xd", *_INPUTS, *_DERIVED), Any)})
)
"""Brax's state, and the part of MJX's data that environments use, under MJX's names. It has no contacts."""


class NativePipeline:
    def __init__(self, sys: System | mujoco.MjModel, n_frames: int) -> None:
        """A system must step as it does under MJX. A bare model is the library's to define."""
        self._model = _model_of(sys) if isinstance(sys, System) else sys
        if getattr(self._model, "nhistory", 0) or self._model.nplugin or self._model.nuserdata:
            raise Unsupported("it has history, plug-in or user data, which a checkpoint would lose")
        self._n_frames, self._local = n_frames, threading.local()
        self._integrated = _without_force_limits(self._model) if isinstance(sys, System) else None
        keep_warnings_out_of_files()
        blank = mujoco.MjData(self._model)
        self._blank = {name: np.array(getattr(blank, name)) for name in (*_INPUTS, *_DERIVED)}
        self._blank["xmat"] = self._blank["xmat"].reshape(-1, 3, 3)
        self._dtypes = dict.fromkeys(_INPUTS, float) | {"eq_active": blank.eq_active.dtype}
        bits = [getattr(mujoco.mjtState, f"mjSTATE_{name.removeprefix('qacc_').upper()}") for name in _INPUTS]
        self._signature = sum(map(int, bits))
        # The library packs a state in the order of these bits.
        self._packed = [name for _, name in sorted(zip(map(int, bits), _INPUTS, strict=True))]

    def init(self, q: jax.Array, qd: jax.Array, act: Any = None, ctrl: Any = None) -> Any:
        given = {"qpos": q, "qvel": qd, "act": act, "ctrl": ctrl}
        return self._advance(
            {name: self._blank[name] if given.get(name) is None else given[name] for name in _INPUTS}, 0
        )

    def step(self, state: Any, action: jax.Array) -> Any:
        return self._advance({name: getattr(state, name) for name in _INPUTS} | {"ctrl": action}, self._n_frames)

    def step_from(self, given: dict[str, jax.Array]) -> Any:
        """The inputs that are not given are the model's defaults."""
        return self._advance({name: self._blank[name] for name in _INPUTS} | given, self._n_frames)

    def _advance(self, inputs: dict[str, Any], frames: int) -> Any:
        for name, value in inputs.items():
            if jnp.shape(value) != self._blank[name].shape:
                raise ValueError(f"{name} has shape {jnp.shape(value)}, and the model's is {self._blank[name].shape}")
        # One array each way, so that `vmap` gives the host a plain batch of rows.
        packed = jnp.concatenate([jnp.ravel(inputs[name]).astype(float) for name in self._packed])
        ends = np.cumsum([self._blank[name].size for name in _OUTPUTS])
        result = jax.ShapeDtypeStruct((int(ends[-1]),), packed.dtype)
        options: Any = _BATCHED or {"vectorized": True}
        flat = jax.pure_callback(lambda rows: self._on_host(rows, frames, result), result, packed, **options)
        data = {name: jnp.asarray(value, self._dtypes[name]) for name, value in inputs.items()}
        for name, part in zip(_OUTPUTS, jnp.split(flat, ends[:-1]), strict=True):
            data[name] = part.reshape(self._blank[name].shape)
        data["time"] += frames * self._model.opt.timestep
        # As in `brax.mjx.pipeline`: MuJoCo gives velocities at each tree's centre of mass, and Brax at each link.
        lever = data["xpos"][1:] - data["subtree_com"][self._model.body_rootid[1:]]
        spin, speed = data["cvel"][1:, :3], data["cvel"][1:, 3:]
        x, xd = Transform(data["xpos"][1:], data["xquat"][1:]), Motion(spin, speed - jnp.cross(lever, spin))
        return NativeState(q=data["qpos"], qd=data["qvel"], x=x, xd=xd, **data)

    def _on_host(self, packed: Any, frames: int, result: jax.ShapeDtypeStruct) -> np.ndarray:
        rows = np.asarray(packed).astype(float).reshape(-1, packed.shape[-1])
        out, turns = np.empty((len(rows), *result.shape), result.dtype), itertools.count()
        # The library lets go of Python's lock while it steps, so threads take rows until none is left.
        helpers = [_pool.submit(self._step_rows, rows, out, frames, turns) for _ in range(min(_cores(), len(rows)) - 1)]
        self._step_rows(rows, out, frames, turns)
        for helper in helpers:
            helper.result()
        return out.reshape(*packed.shape[:-1], *result.shape)

    def _step_rows(self, rows: np.ndarray, out: np.ndarray, frames: int, turns: Any) -> None:
        model, local = self._model, vars(self._local)
        if not local:
            local["data"] = mujoco.MjData(model)
            local["views"] = [getattr(local["data"], name).reshape(-1) for name in _OUTPUTS]
        data, is_finite = local["data"], np.isfinite(rows).all(axis=1)
        while (row := next(turns)) < len(rows):
            if is_finite[row]:
                mujoco.mj_setState(model, data, rows[row], self._signature)
                data.time = _LATE
                self._substeps(data, frames) if frames else mujoco.mj_forward(model, data)
                np.concatenate(local["views"], out=out[row], casting="same_kind")
            if not is_finite[row] or data.time < _LATE:
                out[row] = np.nan

    def _substeps(self, data: Any, frames: int) -> None:
        if self._integrated is None:
            mujoco.mj_step(self._model, data, frames)
            return
        # The stages of `mj_step`, with the other model in the last.
        for _ in range(frames):
            for stage in (mujoco.mj_checkPos, mujoco.mj_checkVel, mujoco.mj_forward, mujoco.mj_checkAcc):
                stage(self._model, data)
            mujoco.mj_implicit(self._integrated, data)


_pool = ThreadPoolExecutor(os.cpu_count(), "mujoco")


def keep_warnings_out_of_files() -> None:
    """The library would write MUJOCO_LOG.TXT into the working folder. We count non-finite states ourselves."""
    if mujoco.get_mju_user_warning() is None:
        mujoco.set_mju_user_warning(logging.getLogger(__name__).debug)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _model_of(sys: System) -> Any:
    """`sys.mj_model` is the file as it was loaded. What an environment changed afterwards is in `sys` alone."""
    if sys.mj_model is None:
        raise Unsupported("its system has no MuJoCo model")
    model = copy.copy(sys.mj_model)
    for ours, theirs in ((sys, model), (sys.opt, model.opt)):
        for field in dataclasses.fields(ours):
            loaded, value = getattr(theirs, field.name, None), getattr(ours, field.name)
            if isinstance(loaded, np.ndarray) and np.size(value) == loaded.size and value is not None:
                value = np.asarray(value).reshape(loaded.shape)
                # The model keeps its own digits wherever `sys` has only rounded them.
                if (changed := value != loaded.astype(value.dtype)).any():
                    loaded[changed] = value[changed]
            elif isinstance(loaded, int | float) and theirs is not model:
                setattr(theirs, field.name, float(str(np.float32(value))) if isinstance(loaded, float) else int(value))
    _check_agrees(model)
    return model


def _without_force_limits(model: Any) -> Any:
    """The model for the implicit integrator alone, or None if it can have the same one.

    Later versions of the library leave a saturated actuator's damping out of that integrator. MJX keeps it in.
    """
    is_implicit = model.opt.integrator == mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    if mujoco.mj_version() <= _LAST_WITH_MJXS_DAMPING or not (is_implicit and model.actuator_forcelimited.any()):
        return None
    model = copy.copy(model)
    model.actuator_forcelimited[:] = False
    return model


def _check_agrees(model: Any) -> None:
    """Refuses the features that tests/physics/test_mujoco.py does not compare with MJX."""
    touching = {*np.flatnonzero(model.geom_contype | model.geom_conaffinity), *model.pair_geom1, *model.pair_geom2}
    shapes = {mujoco.mjtGeom(model.geom_type[geom]).name.removeprefix("mjGEOM_").lower() for geom in touching}
    numerics, options = {model.numeric(number).name for number in range(model.nnumeric)}, model.opt
    untested = {
        **{f"{shape} contacts": True for shape in sorted(shapes - {"plane", "sphere", "capsule", "box"})},
        "a limit on contacts, which only MJX obeys": numerics & {"max_contact_points", "max_geom_pairs"},
        "another solver than Newton's": options.solver != mujoco.mjtSolver.mjSOL_NEWTON,
        "elliptic friction cones": options.cone != mujoco.mjtCone.mjCONE_PYRAMIDAL,
        "the RK4 integrator": options.integrator == mujoco.mjtIntegrator.mjINT_RK4,
        "a fluid": options.density or options.viscosity,
        "tendons": model.ntendon,
    }
    for feature in filter(untested.get, untested):
        raise Unsupported(f"it has {feature}, and there the two are not shown to agree")
