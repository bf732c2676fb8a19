"""Survival Reinforcement Learning as a plug-in for JaxGCRL. Importing it enters SRL in JaxGCRL's own registry.

The public names are those below and those of `jaxgcrl_srl.survival`; every other module is internal.
"""

from functools import partial as _partial
from typing import Any as _Any

from .upstream import hook as _hook  # isort: skip  (first, because it makes JaxGCRL importable)
from .agents.forecaster import load_critic
from .agents.scaled_crl import ScaledCRL
from .agents.srl import SRL
from .agents.stored import load_policy
from .envs.registry import env_names as _env_names
from .envs.registry import make_env, register_env

__all__ = ["SRL", "ScaledCRL", "load_critic", "load_policy", "make_env", "register_env"]

_hook.announce_agents(SRL, ScaledCRL)
_hook.announce_envs(_env_names(), make_env)


def _register(registry: _Any) -> None:
    """The hook for a JaxGCRL that has a registry of its own, as patches/ proposes."""
    registry.register_agent(SRL)
    registry.register_agent(ScaledCRL)
    for name in _env_names():
        # `make_env` asks JaxGCRL for its own environments, so those must not lead back to it.
        if name not in _hook.JAXGCRLS_OWN_ENVS:
            registry.register_env(name, _partial(make_env, name))
