"""Imports JaxGCRL, quietly, on the stack that it pins and on current JAX."""

import contextlib
import importlib
import importlib.util
import io
import sys
import types
from typing import Any

import jax
import numpy as np


def import_jaxgcrl() -> None:
    _skip_utils_init()
    _restore_device_put_replicated()
    # Gym prints a deprecation notice on import, and MJX prints the optional backends that it lacks.
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        importlib.import_module("brax.envs")
        with contextlib.suppress(ImportError):
            importlib.import_module("gym")
    _stand_in_for_brax_v1()
    importlib.import_module("jaxgcrl.utils.config")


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


def _restore_device_put_replicated() -> None:
    """Current JAX has no `device_put_replicated`, which SAC, TD3 and PPO call."""

    def device_put_replicated(tree: Any, devices: list[Any]) -> Any:
        mesh = jax.sharding.Mesh(np.array(devices), ("replica",))
        sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("replica"))
        return jax.tree.map(lambda leaf: jax.device_put(jax.numpy.stack([leaf] * len(devices)), sharding), tree)

    if not hasattr(jax, "device_put_replicated"):
        vars(jax)["device_put_replicated"] = device_put_replicated
