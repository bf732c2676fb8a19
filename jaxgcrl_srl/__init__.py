"""Survival Reinforcement Learning as a plug-in for JaxGCRL. Importing it enters SRL in JaxGCRL's own registry.

The public names are those below and those of `jaxgcrl_srl.survival`; every other module is internal. They are loaded
when first used, or when JaxGCRL is, so that `jaxgcrl_srl.survival` needs only JAX and Flax.
"""

import importlib as _importlib
import typing as _typing

from . import loading as _loading

if _typing.TYPE_CHECKING:
    from .api import *  # noqa: F403

__version__ = "0.3.0"
__all__ = [  # noqa: F405
    "SRL",
    "ActorCritic",
    "ChronoSRL",
    "RunError",
    "ScaledCRL",
    "Stopped",
    "UserError",
    "evaluate",
    "load_critic",
    "load_policy",
    "make_env",
    "register_agent",
    "register_env",
    "train",
]


def __getattr__(name: str) -> _typing.Any:
    if name == "survival":
        return _importlib.import_module(".survival", __name__)
    if name in (*__all__, "_register"):
        return getattr(_importlib.import_module(".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__all__, "survival"]


_loading.load_with_jaxgcrl()
