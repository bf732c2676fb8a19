"""Parses flags with tyro, over documented dataclasses, and reports a mistake in one line."""

import contextlib
import dataclasses
import inspect
import io
import re
import typing
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Annotated, Any, TypeVar

import tyro

from ..agents.registry import find_agent
from ..errors import UserError, flag
from ..settings.fields import ALIASES, TRUTHS, Field, fields_of, unknown_setting, whole_number
from ..settings.merge import agent_of, resolve
from ..settings.run import BOOKKEEPING, Choice, RunSettings

Settings = TypeVar("Settings")
# Subscripted at run time.
_Annotated: Any = Annotated

_USUAL_FLAGS = {"agent", "preset", "config", "env", "env_args", "maze_file", "maze_size_scaling", "total_env_steps"}
_USUAL_FLAGS |= {"num_envs", "num_evals", "seed", "platform", "devices", "exp_name", "run_dir", "log_wandb"}
_USUAL_FLAGS |= {"depth", "h_dim", "batch_size", "discounting", "policy_lr", "critic_lr", "dwell", "horizon"}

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


def parse_known(kind: type[Settings], arguments: Sequence[str], command: str) -> tuple[Settings, list[str]]:
    """The settings, and the arguments that are none of their flags."""
    complaint, words = io.StringIO(), _with_lists_joined(respelled(arguments, _switches_of(kind)), kind)
    try:
        with contextlib.redirect_stderr(complaint), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = (tyro.conf.OmitArgPrefixes,)
            return tyro.cli(
                kind,
                args=words,
                prog=f"jaxgcrl {command}",
                return_unknown_args=True,
                registry=_registry,
                config=options,
            )
    except SystemExit as leaving:
        if not leaving.code:
            raise
        raise UserError(f"{_in_one_line(complaint.getvalue())} See `jaxgcrl {command} --help`.") from None


def parse(kind: type[Settings], arguments: Sequence[str], command: str, also: Collection[str] = ()) -> Settings:
    settings, unknown = parse_known(kind, arguments, command)
    if unknown:
        hint = f"See `jaxgcrl {command} --help{'-all' * command.startswith('train')}`."
        raise _unknown_flag(unknown[0], [*_leaves_of(kind), *also], hint)
    return settings


def _unknown_flag(word: str, known: Collection[str], hint: str) -> UserError:
    if word.startswith("--"):
        return unknown_setting(setting_of(word), known, hint, as_flag=True)
    return UserError(f"unexpected argument {word!r}. {hint}")


def setting_of(word: str) -> str:
    """The name of the setting that a flag is for, in any of its spellings."""
    name = word.partition("=")[0].removeprefix("--").replace("-", "_").removeprefix("no_")
    return ALIASES.get(name, name)


def respelled(arguments: Sequence[str], switches: Collection[str]) -> list[str]:
    """As tyro takes them. A switch may come as `--flag=True` or `--flag false`, as sweeps and other tools write it."""
    words, rest = [], list(arguments)
    while rest:
        word = rest.pop(0)
        if not word.startswith("--") or word == "--":
            words.append(word)
            continue
        name, (spelling, equals, value) = setting_of(word), word.partition("=")
        negated = spelling.replace("_", "-").startswith("--no-")
        if name not in switches:
            words.append(word if negated else flag(name) + equals + value)
            continue
        if not equals and rest and rest[0].lower() in ("true", "false"):
            value = rest.pop(0)
        if (value or equals) and value.lower() not in TRUTHS:
            raise UserError(f"{spelling} takes true or false, not {value!r}.")
        words.append(flag(name if TRUTHS[value.lower() or "true"] != negated else f"no_{name}"))
    return words


def _with_lists_joined(words: list[str], kind: Any) -> list[str]:
    """A flag that takes any number of values gets those of each time that it is given. tyro would keep the last."""
    lists = {flag(name) for name, leaf in _leaves_of(kind).items() if Ellipsis in typing.get_args(leaf)}
    given: list[list[str]] = [[]]
    own = given[0]
    for word in words:
        name, _, value = word.partition("=")
        if name in lists:
            own = next((earlier for earlier in given if earlier[:1] == [name]), [])
            given += [] if own else [own]
            own += [name] * (not own) + [value] * bool(value)
        elif word.startswith("--"):
            given.append(own := [word])
        else:
            own.append(word)
    return [word for own in given for word in own]


def _leaves_of(kind: Any) -> dict[str, Any]:
    """The type of each setting, through nested dataclasses."""
    leaves: dict[str, Any] = {}
    for name, field in fields_of(kind).items():
        leaves |= _leaves_of(field.kind) if dataclasses.is_dataclass(field.kind) else {name: field.kind}
    return leaves


def _switches_of(kind: Any) -> set[str]:
    return {name for name, leaf in _leaves_of(kind).items() if leaf is bool}


def _in_one_line(box: str) -> str:
    """The first paragraph of tyro's message, without its title, and without the frame that some terminals get."""
    _, *lines = re.sub(r"\x1b\[[0-9;]*m", "", box).strip().splitlines()
    lines = lines[1:] if lines and not lines[0].strip("- ") else lines
    body = re.split(r"[─╰-]{3,}|For full helptext", " ".join(line.strip("│ ") for line in lines).lstrip())[0]
    return re.sub(r"^Error parsing [\w.]*: ", "", " ".join(body.split())).rstrip(".") + "."


def train_flags(arguments: Sequence[str]) -> dict[str, Any]:
    """The settings that the flags of `jaxgcrl train` give, and no others. Each agent has its own flags."""
    given = words_by_setting(arguments)
    first = {name: given[name][-1] for name in ("agent", "preset", "env", "config", "run_dir") if given.get(name)}
    agent = agent_of(first)
    kinds, command = [find_agent(agent)], f"train --agent {agent}"
    if "help_all" in given or "help" in given or "-h" in arguments:
        shown = None if "help_all" in given else _USUAL_FLAGS
        parse(_in_groups(kinds, {"env": None} | _defaults_for_help({"agent": agent} | first), shown), ["-h"], command)
    return parse_settings(arguments, kinds, command)


def _defaults_for_help(flags: dict[str, str]) -> dict[str, Any]:
    if flags.keys() == {"agent"}:
        return {}
    configuration = resolve({"env": "ant_big_maze"} | flags if flags.keys() <= {"agent", "preset"} else flags)
    return {
        name: value
        for name, value in (vars(configuration.run) | vars(configuration.agent)).items()
        if name not in BOOKKEEPING
    }


def words_by_setting(arguments: Sequence[str]) -> dict[str, list[str]]:
    """The words that follow each flag, however often it is given."""
    words: dict[str, list[str]] = {}
    own: list[str] = []
    for word in arguments:
        if word.startswith("--"):
            own = words.setdefault(setting_of(word), [])
        own += word.split("=", 1)[1:] if word.startswith("--") else [word]
    return words


def parse_settings(
    arguments: Sequence[str], agents: Sequence[type], command: str, also: Collection[str] = ()
) -> dict[str, Any]:
    """The settings that the flags give, of a run and of any of these agents. `also` has the command's other flags."""
    parsed: Any = parse(_in_groups(agents, {"env": None}), arguments, command, also)
    given = words_by_setting(arguments)
    return {name: value for group in vars(parsed).values() for name, value in vars(group).items() if name in given}


def _in_groups(agents: Sequence[type], defaults: dict[str, Any], shown: Collection[str] | None = None) -> type:
    """The settings of a run, with a group in the help for each class that brings some. A user's own always show."""
    groups: dict[type, dict[str, Field]] = defaultdict(dict)
    for name, field in (item for kind in (Choice, RunSettings, *agents) for item in fields_of(kind).items()):
        is_shown = shown is None or name in shown or not field.owner.__module__.startswith(("jaxgcrl.", "jaxgcrl_srl."))
        if is_shown and not any(name in fields for fields in groups.values()):
            groups[field.owner][name] = field
    parts = []
    for owner, fields in groups.items():
        specifications = [
            (name, _Annotated[field.kind, tyro.conf.arg(help=field.help)], defaults.get(name, field.default))
            for name, field in fields.items()
        ]
        group = dataclasses.make_dataclass(owner.__name__, specifications, frozen=True)
        about = _Annotated[group, tyro.conf.arg(help=(inspect.getdoc(owner) or "").partition("\n")[0])]
        parts.append((re.sub(r"(?<=[a-z])(?=[A-Z])", "_", owner.__name__).lower(), about, group()))
    kind = dataclasses.make_dataclass("Train", parts)
    kind.__doc__ = "Trains an agent. The same command again goes on where the run stopped."
    kind.__doc__ += "" if shown is None else " These are the usual flags, and --help-all lists the rest."
    return kind


def each_flag_once(arguments: Sequence[str]) -> list[str]:
    """With its last values, for a script that lays a user's flags over its own. Two lists would otherwise be joined."""
    given: dict[str, list[str]] = {}
    for word in arguments:
        if word.startswith("--"):
            given[setting_of(word)] = current = []
        current.append(word)
    return [word for words in given.values() for word in words]
