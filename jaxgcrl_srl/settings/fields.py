"""Settings by name: their help, their types, and what other tools call them."""

import contextlib
import dataclasses
import decimal
import functools
import inspect
import json
import numbers
import os
import reprlib
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import docstring_parser
import numpy as np

from ..agents.registry import BUILT_IN_AGENTS
from ..errors import UserError, flag, unknown_name
from ..store.migrations import RETIRED_IN_5

ALIASES = {"project_name": "wandb_project_name", "group_name": "wandb_group"}
"""Other spellings that are taken as they are."""

# What the scripts of scaled CRL, Brax and other libraries call our settings. The nearest spelling would mislead.
_ELSEWHERE = {
    "discounting": "gamma discount discount_factor",
    "policy_lr": "actor_lr lr learning_rate actor_learning_rate",
    "critic_lr": "q_lr critic_learning_rate",
    "total_env_steps": "num_timesteps total_timesteps num_steps max_steps train_steps steps",
    "num_evals": "num_epochs",
    "env": "env_id env_name",
    "eval_env": "eval_env_id",
    "depth": "actor_depth critic_depth n_hidden num_layers",
    "h_dim": "actor_network_width critic_network_width network_width hidden_dim hidden_size width",
    "steps_per_update": "train_step_multiplier grad_updates_per_step num_sgd_batches_per_training_step utd_ratio",
    "log_wandb": "track wandb use_wandb",
    "wandb_project_name": "wandb_project project",
    "max_replay_size": "buffer_size replay_size",
    "min_replay_size": "learning_starts",
    "relative_goals": "normalize_observations",
    "keep_snapshots": "checkpoint save_model",
    "fast_physics": "near_wall_collisions",
    "chunk": "chunk_size action_chunk_size",
    "target_entropy": "entropy_param",
}
TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


class Field(NamedTuple):
    kind: Any
    default: Any
    help: str
    owner: type
    """The class that introduces it."""


@functools.cache
def fields_of(settings: type) -> dict[str, Field]:
    hints, found = typing.get_type_hints(settings), {}
    for field in dataclasses.fields(settings):
        owners = [kind for kind in settings.__mro__ if field.name in inspect.get_annotations(kind)]
        text = next(filter(None, (_help_texts(kind).get(field.name) for kind in owners)), "")
        # JaxGCRL annotates two of TD3's floats as int.
        kind = float if isinstance(field.default, float) and hints[field.name] is int else hints[field.name]
        found[field.name] = Field(
            kind, getattr(settings, field.name, field.default), " ".join(text.split()), owners[-1]
        )
    return found


@functools.cache
def _help_texts(settings: type) -> dict[str, str]:
    """The string under each field, or its line in the class's docstring, where JaxGCRL has them."""
    # A class that was typed at a prompt has no source.
    with contextlib.suppress(TypeError):
        documented = docstring_parser.parse_from_object(settings).params
        return {field.arg_name: field.description or "" for field in documented}
    return {}


def defaults_of(*kinds: type) -> dict[str, Any]:
    """As config.json would hold them."""
    fields = (item for kind in kinds for item in fields_of(kind).items() if item[1].default is not dataclasses.MISSING)
    return {name: list(field.default) if isinstance(field.default, tuple) else field.default for name, field in fields}


def from_settings(kind: type, settings: Mapping[str, Any]) -> Any:
    """A dataclass, from those of the settings that it has."""
    own = {name: field.kind for name, field in fields_of(kind).items() if name in settings}
    return kind(**{name: typed(name, settings[name], own[name]) for name in own})


def canonical(settings: Mapping[str, Any]) -> dict[str, Any]:
    names = (str(name).lstrip("-").replace("-", "_") for name in settings)
    return {ALIASES.get(name, name): value for name, value in zip(names, settings.values(), strict=True)}


def unknown_setting(name: str, known: Iterable[str], hint: str, as_flag: bool) -> UserError:
    spelled, kind = (flag, "flag") if as_flag else (str, "setting")
    known = list(known)
    ours = next((ours for ours, theirs in _ELSEWHERE.items() if name in theirs.split() and ours in known), None)
    owners = [agent for agent, settings in BUILT_IN_AGENTS.items() if name in fields_of(settings)]
    causes = [f"It belongs to --agent {' or '.join(owners)}."] if owners and "run_dir" in known else []
    causes += [f"Here that is set by {spelled(ours)}."] if ours else []
    if RETIRED_IN_5.get(name) in known:
        causes = [f"It is retired, and {spelled(RETIRED_IN_5[name])} does its work. CHANGELOG.md has the upgrade step."]
    if causes:
        return UserError(" ".join([f"unknown {kind} {spelled(name)!r}.", *causes, hint]).strip())
    return unknown_name(kind, spelled(name), map(spelled, known), hint)


def typed(name: str, value: Any, kind: Any) -> Any:
    """The value as its flag would give it. YAML, for one, reads 3e-4 as text."""
    options = typing.get_args(kind) if typing.get_origin(kind) in (typing.Union, types.UnionType) else (kind,)
    if type(None) in options and (value is None or (options[0] is not str and str(value) == "None")):
        return None
    kind = options[0]
    try:
        if typing.get_origin(kind) is Literal:
            literals = {str(option): option for option in typing.get_args(kind)}
            return literals[str(value) if str(value) in literals else str(value).lower()]
        if typing.get_origin(kind) is tuple:
            parts = tuple(float(part) if isinstance(part, decimal.Decimal) else part for part in value)
            return tuple(map(whole_number, parts)) if typing.get_args(kind)[0] is int else parts
        return _CONVERTERS[kind](value) if kind in _CONVERTERS else value
    except (ValueError, TypeError, KeyError):
        wanted = _WANTED.get(typing.get_origin(kind) or kind) or f"one of {', '.join(map(str, typing.get_args(kind)))}"
        raise UserError(f"{flag(name)} takes {wanted}, not {reprlib.repr(value)}.") from None


def whole_number(value: Any) -> int:
    """Also as 1e8 or 100_000_000."""
    with contextlib.suppress(decimal.InvalidOperation):
        number = decimal.Decimal(str(value))
        if number.is_finite() and number.adjusted() < 18 and number == number.to_integral_value():
            return int(number)
    raise ValueError(f"expected a whole number, not {value!r}")


def _text(value: Any) -> str:
    if isinstance(value, bool | np.bool_) or not isinstance(value, str | os.PathLike | numbers.Number):
        raise TypeError
    return str(value)


_CONVERTERS: dict[Any, Any] = {
    bool: lambda value: TRUTHS[str(value).lower()],
    int: whole_number,
    float: lambda value: float(str(value)),
    str: _text,
}
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text", tuple: "several values"}


def json_object(name: str, value: Any) -> str | None:
    """A mapping, or the JSON of one, as JSON with its keys in order."""
    try:
        parsed = json.loads(value) if isinstance(value, str) else value
        if parsed is None or isinstance(parsed, Mapping):
            return json.dumps(dict(parsed), sort_keys=True, default=float) if parsed else None
    except (ValueError, TypeError) as error:
        raise UserError(f"""{flag(name)} is not JSON: {error}. Write it as '{{"speed": 0.2}}'.""") from error
    raise UserError(f"""{flag(name)} takes a JSON object, as in '{{"speed": 0.2}}', not {value!r}.""")
