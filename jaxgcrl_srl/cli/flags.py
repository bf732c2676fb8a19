"""Parses flags with tyro, over documented dataclasses, and reports a mistake in one line."""

import contextlib
import dataclasses
import decimal
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import tyro

from ..agents.presets import AGENTS
from ..agents.recipe import Recipe
from ..errors import UserError, flag, unknown_name
from ..training.settings import RunSettings

Settings = TypeVar("Settings")

_registry = tyro.constructors.ConstructorRegistry()


@_registry.primitive_rule
def _whole_numbers(info: tyro.constructors.PrimitiveTypeInfo) -> tyro.constructors.PrimitiveConstructorSpec[int] | None:
    if info.type is not int:
        return None
    return tyro.constructors.PrimitiveConstructorSpec(
        nargs=1,
        metavar="INT",
        instance_from_str=lambda words: whole_number(words[0]),
        is_instance=lambda value: isinstance(value, int),
        str_from_instance=lambda value: [str(value)],
    )


def whole_number(text: str) -> int:
    """Also as 1e8 or 100_000_000."""
    with contextlib.suppress(decimal.InvalidOperation):
        number = decimal.Decimal(text)
        if number.is_finite() and number.adjusted() < 18 and number == number.to_integral_value():
            return int(number)
    raise ValueError(f"expected a whole number, not {text!r}")


def parse_known(
    kind: type[Settings], arguments: Sequence[str], command: str, default: Any = tyro.MISSING_NONPROP
) -> tuple[Settings, list[str]]:
    """The settings, and the arguments that are none of their flags."""
    complaint = io.StringIO()
    try:
        # tyro warns that two of TD3's float settings are annotated as int.
        with contextlib.redirect_stderr(complaint), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return tyro.cli(
                kind,
                args=list(arguments),
                prog=f"jaxgcrl {command}",
                default=default,
                return_unknown_args=True,
                registry=_registry,
                config=(tyro.conf.OmitArgPrefixes,),
            )
    except SystemExit as leaving:
        if not leaving.code:
            raise
        raise UserError(f"{_in_one_line(complaint.getvalue())} See `jaxgcrl {command} --help`.") from None


def parse(
    kind: type[Settings], arguments: Sequence[str], command: str, default: Any = tyro.MISSING_NONPROP
) -> Settings:
    settings, unknown = parse_known(kind, arguments, command, default)
    if unknown:
        raise unknown_flag(unknown[0], flags_of(kind), f"See `jaxgcrl {command} --help`.")
    return settings


def unknown_flag(word: str, known: Iterable[str], hint: str) -> UserError:
    if word.startswith("--"):
        return unknown_name("flag", word.partition("=")[0], known, hint)
    return UserError(f"unexpected argument {word!r}. {hint}")


def flags_of(kind: Any) -> list[str]:
    names = []
    for field in dataclasses.fields(kind):
        if dataclasses.is_dataclass(field.type):
            names += flags_of(field.type)
        else:
            names += [flag(field.name), *([flag(f"no_{field.name}")] if field.type is bool else [])]
    return names


def _in_one_line(box: str) -> str:
    """The first paragraph of tyro's message, without its title, and without the frame that some terminals get."""
    _, *lines = re.sub(r"\x1b\[[0-9;]*m", "", box).strip().splitlines()
    lines = lines[1:] if lines and not lines[0].strip("- ") else lines
    body = re.split(r"[─╰-]{3,}|For full helptext", " ".join(line.strip("│ ") for line in lines).lstrip())[0]
    return re.sub(r"^Error parsing [\w.]*: ", "", " ".join(body.split())).rstrip(".") + "."


@dataclasses.dataclass(frozen=True)
class Choice:
    """What sets the defaults of every other flag."""

    agent: str = "srl"
    """srl; scaled_crl, the paper's baseline; or JaxGCRL's own crl, sac, td3 or ppo."""
    preset: str = "paper"
    """paper; cpu, sized to learn on a laptop; or smoke, a few updates. A flag beats the preset."""


def parse_recipe(arguments: Sequence[str], action_size: int = 1) -> Recipe:
    """The flags of `jaxgcrl train`. The agent, the preset and the environment are read first: they set the defaults."""
    choice = Choice(last_value(arguments, "--agent") or Choice.agent, last_value(arguments, "--preset") or "paper")
    env = last_value(arguments, "--env")
    if env is None and not {"-h", "--help"} & set(arguments):
        raise UserError("--env is missing, as in `--env ant_big_maze`. `jaxgcrl envs` lists the environments.")
    preset = Recipe.from_preset(choice.agent, choice.preset, env or "ant_big_maze", action_size)
    parts = {"choice": Choice, "run": RunSettings, "learner": AGENTS[choice.agent]}
    kind = dataclasses.make_dataclass("Train", list(parts.items()))
    kind.__doc__ = "Trains an agent. The same command again goes on where the run stopped."
    parsed: Any = parse(kind, arguments, f"train --agent {choice.agent}", kind(choice, preset.run, preset.agent))
    return Recipe(choice.agent, choice.preset, parsed.run, parsed.learner)


def last_value(arguments: Sequence[str], name: str) -> str | None:
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--") else [word])]
    return next((words[i + 1] for i in reversed(range(len(words) - 1)) if words[i] == name), None)
