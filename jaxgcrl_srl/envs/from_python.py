"""An environment that is given in Python, as a class, a function or an object, gets a name like any other."""

import json
import os
from dataclasses import dataclass
from typing import Any

from brax.envs import Env

from ..errors import UserError
from ..user_code import Registry, snake_case
from .fast_physics import copied
from .layouts import maze_of

USER_ENVS = Registry("jaxgcrl_srl.envs")

# We set these on an environment ourselves.
_OUR_MARKS = ("resets_itself", "keeps_braxs_step", "_unserved")


def env_settings(env: Any, env_args: Any, suffix: str = "") -> dict[str, Any]:
    """The settings that name an environment. A class, function or object is registered, under a name made from its."""
    if isinstance(env, str | os.PathLike):
        return {"env": os.fspath(env)}
    if isinstance(env, type) or not hasattr(env, "step"):
        if not callable(env):
            raise UserError(f"{env!r} is no environment: it has no `step`. See docs/own-environments.md.")
        name = f"my_{snake_case(getattr(getattr(env, 'func', env), '__name__', 'env'))}{suffix}"
        USER_ENVS.registered[name] = env
        return {"env": name}
    if env_args:
        raise UserError("env_args is for a class or a function. This environment is an object, and is built already.")
    # A copy, so that a run keeps the object as it was, whatever the caller does to it next.
    name, kept, maze = f"my_{snake_case(type(env).__name__)}{suffix}", copied(env), maze_of(env)
    USER_ENVS.registered[name] = Built(kept)
    # Its plain attributes stand for its arguments, in messages and in a report's titles.
    attributes = {**getattr(getattr(env, "unwrapped", env), "__dict__", {}), **getattr(env, "__dict__", {})}
    plain = {key: value for key, value in attributes.items() if isinstance(value, int | float | str)}
    layout = {"maze": maze.layout.rows, "maze_size_scaling": maze.scale} if maze else {}
    return {"env": name, "env_args": json.dumps({key: plain[key] for key in plain if key not in _OUR_MARKS} | layout)}


@dataclass(frozen=True)
class Built:
    env: Env

    def __call__(self, **_: Any) -> Env:
        return copied(self.env)
