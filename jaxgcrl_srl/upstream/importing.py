"""Imports JaxGCRL, quietly, on the stack that it pins and on current JAX."""

import contextlib
import importlib
import importlib.util
import inspect
import io
import sys
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np


def import_jaxgcrl() -> None:
    if importlib.util.find_spec("fcntl") is None:
        raise ModuleNotFoundError("on Windows, jaxgcrl-srl runs under WSL 2: `wsl --install`.", name="fcntl")
    if importlib.util.find_spec("jaxgcrl") is None:
        raise ModuleNotFoundError(
            "JaxGCRL is not installed. Its own requirements cannot be met on Python 3.13 and later, so add it with:\n"
            "  pip install --no-deps jaxgcrl==0.2.8",
            name="jaxgcrl",
        )
    _skip_utils_init()
    _restore_device_put_replicated()
    # Gym prints a deprecation notice on import, and MJX prints the optional backends that it lacks.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        importlib.import_module("brax.envs")
        with contextlib.suppress(ImportError):
            importlib.import_module("gym")
    _stand_in_for_brax_v1()
    _mend_the_fluid_model()
    _keep_models_on_own_devices()
    importlib.import_module("jaxgcrl.utils.config")


def unused_checkouts() -> list[str]:
    """A command does not import from the working folder, so edits to a JaxGCRL checkout there would go unused."""
    here, used = Path.cwd().resolve(), Path(importlib.import_module("jaxgcrl.envs").__path__[0]).resolve()
    for folder in (here, *here.parents):
        if (folder / "jaxgcrl" / "envs").is_dir() and (folder / "jaxgcrl" / "envs").resolve() != used:
            return [
                f"YOUR CHECKOUT OF JAXGCRL IN {folder} IS NOT USED: the environments come from {used}. To train yours, "
                "run `python -m jaxgcrl_srl` there in place of `jaxgcrl`, or `pip install --no-deps -e .` there."
            ]
    return []


def _skip_utils_init() -> None:
    """In 0.2.5, `jaxgcrl/utils/__init__.py` imports a module that does not exist. No release needs it to run."""
    package = importlib.util.find_spec("jaxgcrl")
    if "jaxgcrl.utils" in sys.modules or package is None or not package.submodule_search_locations:
        return
    utils = types.ModuleType("jaxgcrl.utils")
    utils.__path__ = [f"{folder}/utils" for folder in package.submodule_search_locations]
    sys.modules["jaxgcrl.utils"] = utils


def _stand_in_for_brax_v1() -> None:
    """Current Brax has no `brax.v1`. JaxGCRL's agents name its classes, in annotations only."""
    if "brax.v1" in sys.modules or importlib.util.find_spec("brax.v1"):
        return
    v1, envs = types.ModuleType("brax.v1"), types.ModuleType("brax.v1.envs")
    vars(envs).update({name: type(name, (), {}) for name in ("Env", "State", "Wrapper")})
    vars(v1).update(envs=envs)
    sys.modules.update({"brax.v1": v1, "brax.v1.envs": envs})


def _mend_the_fluid_model() -> None:
    """Brax's fluid model calls `clip` with a keyword that current JAX has removed. Only that module sees ours."""

    def clip(x: Any, a_min: Any = None, a_max: Any = None, **bounds: Any) -> Any:
        return jax.numpy.clip(x, **bounds) if bounds else jax.numpy.clip(x, a_min, a_max)

    if "a_min" not in inspect.signature(jax.numpy.clip).parameters:
        vars(importlib.import_module("brax.fluid"))["jp"] = types.SimpleNamespace(**vars(jax.numpy) | {"clip": clip})


def _keep_models_on_own_devices() -> None:
    """Current MJX puts a model on `jax.devices()[0]`, which for a run's second process is the first one's."""

    class LocalJax:
        def __getattr__(self, name: str) -> Any:
            return (
                (lambda backend=None: jax.local_devices(backend=backend)) if name == "devices" else getattr(jax, name)
            )

    vars(importlib.import_module("mujoco.mjx._src.io"))["jax"] = LocalJax()


def _restore_device_put_replicated() -> None:
    """Current JAX has no `device_put_replicated`, which SAC, TD3 and PPO call."""

    def device_put_replicated(tree: Any, devices: list[Any]) -> Any:
        mesh = jax.sharding.Mesh(np.array(devices), ("replica",))
        sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("replica"))
        return jax.tree.map(lambda leaf: jax.device_put(jax.numpy.stack([leaf] * len(devices)), sharding), tree)

    if not hasattr(jax, "device_put_replicated"):
        vars(jax)["device_put_replicated"] = device_put_replicated
