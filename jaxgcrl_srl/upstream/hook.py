"""Enters our agents and environments in JaxGCRL's own registry, which has no hook of its own."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Optional, Union

from brax.envs import Env
from jaxgcrl import agents
from jaxgcrl.agents.crl import crl
from jaxgcrl.agents.ppo import ppo
from jaxgcrl.agents.sac import sac
from jaxgcrl.agents.td3 import td3
from jaxgcrl.utils import config, env

from .evaluator import CurrentBraxEvaluator, TolerantEvaluator

# Subscripted at run time, with what is registered by then.
_Literal: Any = Literal
_Optional: Any = Optional
_Union: Any = Union

JAXGCRLS_OWN_ENVS = frozenset(env.legal_envs)
_jaxgcrls_create_env = env.create_env


def announce_agents(*kinds: type) -> None:
    vars(agents).update({kind.__name__: kind for kind in kinds})
    config.AgentConfig = _Union[(config.AgentConfig, *kinds)]
    _retype(config.Config, "agent", config.AgentConfig)
    crl.ActorEvaluator = TolerantEvaluator
    sac.Evaluator = td3.Evaluator = ppo.Evaluator = CurrentBraxEvaluator


def announce_envs(names: Sequence[str], make_env: Callable[..., Env]) -> None:
    def create_env(env_name: str, backend: str | None = None, **kwargs: Any) -> Env:
        """JaxGCRL's `create_env`, with the environments and the keyword arguments of `jaxgcrl_srl.make_env`."""
        is_another_plugins = env_name in registered and env_name not in names
        return (_jaxgcrls_create_env if is_another_plugins else make_env)(env_name, backend, **kwargs)

    # Only a JaxGCRL with the registry of patches/ has these.
    registered = getattr(env, "registered_envs", {})
    env.create_env = create_env
    env.legal_envs = config.legal_envs = tuple(dict.fromkeys([*names, *registered]))
    _retype(config.RunConfig, "env", _Literal[env.legal_envs])
    _retype(config.RunConfig, "eval_env", _Optional[_Literal[env.legal_envs]])


def _retype(dataclass: Any, name: str, annotation: Any) -> None:
    """In place, so that tyro sees the change in a class that a script has already imported."""
    dataclass.__annotations__[name] = dataclass.__init__.__annotations__[name] = annotation
    dataclass.__dataclass_fields__[name].type = annotation
