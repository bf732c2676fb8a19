"""Enters our agents and environments in JaxGCRL's own registry, which has no hook of its own."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Optional, Union

from brax.envs import Env
from jaxgcrl import agents
from jaxgcrl.utils import config, env

# Subscripted at run time, with what is registered by then.
_Literal: Any = Literal
_Optional: Any = Optional
_Union: Any = Union

JAXGCRLS_OWN_ENVS = frozenset(env.legal_envs)
_jaxgcrls_create_env = env.create_env
_OUR_OPTIONS = frozenset({"maze_size_scaling", "maze_file", "fast_physics", "env_args"})


def announce_agents(*kinds: type) -> None:
    vars(agents).update({kind.__name__: kind for kind in kinds})
    config.AgentConfig = _Union[(config.AgentConfig, *kinds)]
    _retype(config.Config, "agent", config.AgentConfig)


def announce_envs(names: Sequence[str], make_env: Callable[..., Env]) -> None:
    def create_env(env_name: str, backend: str | None = None, **kwargs: Any) -> Env:
        """JaxGCRL's own, but for what only `jaxgcrl_srl.make_env` can build and for the options that only it has."""
        ours = {name: value for name, value in kwargs.items() if name in _OUR_OPTIONS}
        if ours or ":" in env_name or (env_name in names and not _is_theirs(env_name)):
            return make_env(env_name, backend, **ours)
        try:
            return _jaxgcrls_create_env(env_name, backend, **kwargs)
        except (ValueError, FileNotFoundError):
            # It cannot find the arms' files outside its own folder, and lacks some layouts of each robot.
            if env_name not in names:
                raise
            return make_env(env_name, backend)

    # Only a JaxGCRL with the registry of patches/ has these.
    registered = getattr(env, "registered_envs", {})
    env.create_env = create_env
    env.legal_envs = config.legal_envs = tuple(dict.fromkeys([*env.legal_envs, *names, *registered]))
    _retype(config.RunConfig, "env", _Literal[env.legal_envs])
    _retype(config.RunConfig, "eval_env", _Optional[_Literal[env.legal_envs]])


def _is_theirs(name: str) -> bool:
    """JaxGCRL builds more mazes than it lists."""
    return name in JAXGCRLS_OWN_ENVS or (name.startswith(("ant_", "simple_", "humanoid_")) and "_maze" in name)


def _retype(dataclass: Any, name: str, annotation: Any) -> None:
    """In place, so that tyro sees the change in a class that a script has already imported."""
    dataclass.__annotations__[name] = dataclass.__init__.__annotations__[name] = annotation
    dataclass.__dataclass_fields__[name].type = annotation
