"""The public names that need Brax and JaxGCRL. Importing this enters our agents and environments in its registry."""

from functools import partial
from typing import Any

from .upstream import hook  # isort: skip  (first, because it makes JaxGCRL importable)
from .agents.actor_critic import ActorCritic
from .agents.chrono_srl import ChronoSRL
from .agents.registry import register_agent
from .agents.scaled_crl import ScaledCRL
from .agents.srl import SRL
from .envs.registry import env_names, make_env, register_env
from .errors import RunError, UserError
from .runs.signals import Stopped
from .runs.train import train
from .trained.evaluate import evaluate
from .trained.networks import load_critic, load_policy

_AGENTS = (SRL, ScaledCRL, ChronoSRL)
hook.announce_agents(*_AGENTS)
hook.announce_envs(env_names(), make_env)


def _register(registry: Any) -> None:
    """The hook for a JaxGCRL that has a registry of its own, as patches/ proposes."""
    for agent in _AGENTS:
        registry.register_agent(agent)
    for name in env_names():
        # `make_env` asks JaxGCRL for its own environments, so those must not lead back to it.
        if name not in hook.JAXGCRLS_OWN_ENVS:
            registry.register_env(name, partial(make_env, name))
