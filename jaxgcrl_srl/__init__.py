"""Survival Reinforcement Learning as a plug-in for JaxGCRL. Importing it enters SRL in JaxGCRL's own registry.

The public names are those below and those of `jaxgcrl_srl.survival`; every other module is internal.
"""

from functools import partial as _partial
from typing import Any as _Any

from .upstream import hook as _hook  # isort: skip  (first, because it makes JaxGCRL importable)
from .agents.chrono_srl import ChronoSRL
from .agents.extensions import ActorCritic, Extensions
from .agents.registry import register_agent
from .agents.scaled_crl import ScaledCRL
from .agents.srl import SRL
from .envs.registry import env_names as _env_names
from .envs.registry import make_env, register_env
from .errors import RunError, UserError
from .runs.signals import Stopped
from .runs.train import train
from .trained.evaluate import evaluate
from .trained.stored import load_critic, load_policy

__all__ = [
    "SRL",
    "ActorCritic",
    "ChronoSRL",
    "Extensions",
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

_AGENTS = (SRL, ScaledCRL, ChronoSRL)
_hook.announce_agents(*_AGENTS)
_hook.announce_envs(_env_names(), make_env)


def _register(registry: _Any) -> None:
    """The hook for a JaxGCRL that has a registry of its own, as patches/ proposes."""
    for agent in _AGENTS:
        registry.register_agent(agent)
    for name in _env_names():
        # `make_env` asks JaxGCRL for its own environments, so those must not lead back to it.
        if name not in _hook.JAXGCRLS_OWN_ENVS:
            registry.register_env(name, _partial(make_env, name))
