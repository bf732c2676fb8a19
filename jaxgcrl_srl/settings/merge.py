"""The one path from flags to a configuration: the preset, under the run's folder, under --config, under the flags."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import user_code
from ..agents.base import ActorCritic
from ..agents.registry import BUILT_IN_AGENTS, find_agent
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS, Entry, maze_file_env
from ..envs.layouts import Layout
from ..envs.maze_file import read_maze
from ..envs.registry import EnvSpec, check_name, entry_of
from ..errors import UserError, flag
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..user_code import short_name
from .config_file import read_config_file
from .configuration import MAZES, OBJECTS, Build, Configuration, env_specs
from .fields import canonical, defaults_of, fields_of, from_settings, json_object, typed, unknown_setting
from .run import BOOKKEEPING, RECORDS, Choice, RunSettings

_NAMES_OF_CODE = ("agent", "env", "eval_env")
_OF_ONE_ENV = {"body_layout", "eval_env", "env_args", "backend", "maze_size_scaling", *MAZES, *OBJECTS}
_FROM_THE_ENV = {"num_bins", "body_layout"}
# Agents share these names, and not their values: SRL's γ is no setting for CRL.
_OF_ONE_METHOD = {"discounting", "future_discounting", "random_share", "current_share", "repr_dim"}


def resolve(
    flags: Mapping[str, Any],
    build: Build = EnvSpec.build,
    start: Callable[[RunSettings, Config], Any] = lambda *_: None,
) -> Configuration:
    """A preset depends on the environment, so a user's own is built here.

    That starts JAX. So `start(run, chosen)` comes before it, to set up the devices, and may add to what was chosen.
    """
    given = with_config_file(canonical(flags))
    stored = _stored(given)
    given |= _kept_robots(stored, given)
    chosen = defaults_of(Choice) | _inherited(stored, given) | given
    kind = find_agent(chosen["agent"])
    _check_known(given, kind, "")
    if not chosen.get("env"):
        raise UserError("--env is missing, as in `--env ant_big_maze`. `jaxgcrl envs` lists the environments.")
    chosen |= _contents(chosen, given, stored)
    chosen |= _implied(chosen)
    run = from_settings(RunSettings, _preset(kind, chosen) | chosen)
    start(run, chosen)
    entry = _built_in(chosen) or entry_of(build(env_specs(run, chosen)[0]))
    preset = kind.preset(chosen["preset"], entry, entry.sizes.action)
    if "episode_length" in chosen and not issubclass(kind, ActorCritic):
        # As in JaxGCRL, its flag is for training too.
        del preset["train_episode_length"]
    if "horizon" in preset and (bins := typed("num_bins", chosen.get("num_bins"), int | None)):
        # A bin is at least one step wide, so a preset's short horizon gives way to the bins that were asked for.
        preset["horizon"] = max(preset["horizon"], bins)
    _check_known(preset, kind, f"It is in {kind.title}'s preset {chosen['preset']}.")
    return Configuration.from_config(preset | chosen)


def agent_of(flags: Config) -> str:
    """The agent that a command is for, which its config file or its folder may name."""
    given = flags if "agent" in flags else with_config_file(flags)
    return given.get("agent") or (_stored(given) if "run_dir" in given else {}).get("agent") or Choice.agent


def _preset(kind: Any, settings: Config) -> Config:
    """As far as it is known without building an environment."""
    entry = _built_in(settings)
    return kind.preset(settings["preset"], entry, entry.sizes.action if entry else 1)


def _built_in(settings: Config) -> Entry | None:
    """A maze's has the scale of this run."""
    entry, scale = BUILT_IN_ENVS.get(settings["env"]), settings.get("maze_size_scaling")
    if entry is None or entry.scale is None or scale is None:
        return entry
    return dataclasses.replace(entry, scale=typed("maze_size_scaling", scale, float))


def with_config_file(flags: Config, within: tuple[Path, ...] = ()) -> Config:
    """A config file may itself name one, beside it, which it then overrides."""
    names = fields_of(Choice) | {name: fields_of(RunSettings)[name] for name in ("env", "eval_env", "run_dir", "seed")}
    flags = {name: typed(name, value, names[name].kind) if name in names else value for name, value in flags.items()}
    flags |= {name: user_code.absolute(flags[name]) for name in _NAMES_OF_CODE if flags.get(name)}
    if (name := flags.pop("config", None)) is None:
        return flags
    path = (within[-1].parent if within else Path()) / Path(name).expanduser()
    path = path / "config.json" if path.is_dir() else path
    if any(path.resolve() == outer.resolve() for outer in within):
        raise UserError(f"the config file {path} names itself under `config`, directly or through another.")
    from_file = read_config_file(path)
    if "format_version" in from_file:
        from_file = RunFolder(path.parent).with_kept_robots(from_file)
        flags |= _kept_robots(from_file, flags)
        return _of_another_run(from_file, flags, path.parent) | flags
    merged = with_config_file(from_file | flags, (*within, path))
    _check_known(from_file, find_agent(merged.get("agent") or Choice.agent), f"It is in {name}.")
    return merged


def _of_another_run(config: Config, flags: Config, folder: Path) -> Config:
    """What a run's config.json says of how to train, and not of where and when that run was made.

    Under another agent or preset, what came from the old preset is left to the new one.
    """
    settings = {name: value for name, value in _settings_in(config).items() if name not in MAZES.values()}
    differs = {name for name in ("agent", "preset", "env") if flags.get(name, config[name]) != config[name]}
    if user_code.is_robot(config["env"]) and short_name(flags.get("env") or "") == short_name(config["env"]):
        differs -= {"env"}
    if "env" in differs:
        settings = {name: value for name, value in settings.items() if name not in _OF_ONE_ENV}
    check_code_is_trusted(settings, flags, folder)
    kind = find_agent(flags.get("agent") or config["agent"])
    source = BUILT_IN_AGENTS.get(config["agent"], ActorCritic) if "agent" in differs else kind
    unchosen = _from_its_preset(source, config) if differs else set()
    if differs <= {"env"}:
        settings = _before_presets(kind) | settings
    if differs == {"env"}:
        # Only what the preset sets by the environment, such as the dwell. --init-from needs the very same networks.
        old, new = _preset(kind, config), _preset(kind, config | flags)
        by_env = {name for name in old | new if old.get(name) != new.get(name) and not flags.get("init_from")}
        unchosen &= by_env
    elif "preset" not in differs:
        # So that the other agent gets the same task and the same number of steps.
        unchosen -= {*fields_of(RunSettings), "anneal_steps"}
    if "agent" in differs:
        unchosen |= _OF_ONE_METHOD | fields_of(kind).keys() - fields_of(source).keys() - fields_of(RunSettings).keys()
    if settings.get("hand_indices") and ("preset" in differs or ("env" in differs and not flags.get("init_from"))):
        # They are one environment's, and a preset that uses them takes them from it.
        unchosen.add("hand_indices")
    known = {*fields_of(Choice), *fields_of(RunSettings), *fields_of(kind), *MAZES, *OBJECTS}
    return {name: value for name, value in settings.items() if name in known - unchosen}


def _from_its_preset(kind: Any, config: Config) -> set[str]:
    """The settings of a stored run that have its preset's value."""
    entry, size = _built_in(config), config["task"]["action_size"]
    usual = defaults_of(RunSettings, kind)
    # The preset may be one that only a user's agent has.
    with contextlib.suppress(UserError):
        usual |= kind.preset(config["preset"], entry, size)
    # A default of None is filled in from the environment.
    return {
        name for name, value in usual.items() if value == config.get(name) or (name in _FROM_THE_ENV and value is None)
    }


def _settings_in(config: Config) -> Config:
    left_out = (BOOKKEEPING | RECORDS | {"task"}) - {*OBJECTS, "preset", "keep_snapshots", *MAZES.values()}
    return {name: value for name, value in config.items() if name not in left_out}


def check_code_is_trusted(stored: Config, given: Config, folder: Path) -> None:
    """A folder from elsewhere must not get code run that the user has not named."""
    arguments = None if "env_args" in given else stored.get("env_args")
    for name in _NAMES_OF_CODE:
        reference = given.get(name, stored.get(name))
        has_moved = name in given and stored.get(name) and user_code.has_trained_with(stored[name], arguments)
        if reference and (name not in given or (name != "agent" and arguments and not has_moved)):
            user_code.check_trusted(str(reference), None if name == "agent" else arguments, folder, flag(name))


def _check_known(settings: Config, agent: type, hint: str) -> None:
    known = [*fields_of(Choice), *fields_of(RunSettings), *fields_of(agent)]
    for name, value in settings.items():
        if name in MAZES and not (value is None or isinstance(value, list | tuple)):
            raise UserError(f"a maze's file is set by {MAZES[name]}, not by {name}. {hint}".strip())
        if name not in known and name not in MAZES | OBJECTS:
            raise unknown_setting(name, known, hint, as_flag=False)


def _stored(given: Config) -> Config:
    """The settings of the run that is in this command's folder already, if it is the same agent's."""
    folder = RunFolder(_folder_of(given))
    if not os.path.exists(folder.config_file):  # noqa: PTH110  (unlike Path.exists, it never raises)
        return {}
    config = folder.config()
    # A file may have moved with its project.
    if any(name in given and short_name(given[name] or "") != short_name(config[name]) for name in ("agent", "env")):
        return {}
    check_code_is_trusted(config, given, folder.path)
    return folder.with_kept_robots(config)


def _kept_robots(stored: Config, given: Config) -> Config:
    """A run's own copy stands in for an MJCF file that has gone."""
    gone = (name for name in ("env", "eval_env") if user_code.is_robot(given.get(name) or ""))
    gone = (name for name in gone if not Path(given[name]).exists())
    return {name: stored[name] for name in gone if short_name(stored.get(name) or "") == short_name(given[name])}


def _inherited(stored: Config, given: Config) -> Config:
    """Under another preset's name nothing is, so that the settings that differ are then refused."""
    if not stored or given.get("preset", stored["preset"]) != stored["preset"]:
        return {}
    saving = {name: stored[name] for name in ("exp_name", "checkpoint_minutes", "checkpoint_logdir") if name in stored}
    return _before_presets(find_agent(given.get("agent") or stored["agent"])) | _settings_in(stored) | saving


def _before_presets(kind: Any) -> Config:
    """The defaults. A setting that is newer than a stored run takes its default, whatever the preset now says."""
    return {name: value for name, value in defaults_of(RunSettings).items() if name not in BOOKKEEPING} | defaults_of(
        kind
    )


def _contents(chosen: Config, given: Config, stored: Config) -> Config:
    """What the names that were given stand for now: the rows of maze files, and the objects that they name today."""
    contents: Config = {name: given.get(name) for name, of in OBJECTS.items() if of in given}
    if given.get("maze_file") and not {chosen["env"], chosen.get("eval_env")} & set(MAZE_FILE_ENVS):
        check_name(chosen["env"], None, given["maze_file"])
    for name, setting in MAZES.items():
        if given.get(setting):
            rows = list(read_maze(typed(setting, given[setting], str)).rows)
            # A run that began in a maze without a border goes on in that maze.
            is_stored = stored.get(name) and list(Layout(tuple(stored[name])).bordered().rows) == rows
            contents[name] = stored[name] if is_stored else rows
    return contents


def _implied(settings: Config) -> Config:
    """The defaults that depend on other settings."""
    entry, eval_env = BUILT_IN_ENVS.get(settings["env"]), settings.get("eval_env")
    if settings.get("eval_maze") and not eval_env:
        eval_env = maze_file_env(settings["env"])
    implied = {
        "exp_name": settings.get("exp_name") or default_name(settings["agent"], settings["env"]),
        "run_dir": str(_folder_of(settings)),
        "eval_env": None if eval_env == settings["env"] else eval_env,
        "env_args": json_object("env_args", settings.get("env_args")),
        "checkpoint_logdir": settings.get("checkpoint_logdir") and _absolute(settings["checkpoint_logdir"]),
        "log_wandb": settings.get("log_wandb", bool(sweep_trial())),
    }
    return implied | ({"maze_size_scaling": entry.scale} if entry and settings.get("maze_size_scaling") is None else {})


def _absolute(folder: Any) -> str:
    """So that a run that is resumed from another working folder finds it."""
    return str(Path(typed("checkpoint_logdir", folder, str)).expanduser().absolute())


def _folder_of(settings: Config) -> Path:
    name = settings.get("exp_name") or default_name(settings.get("agent") or Choice.agent, settings.get("env") or "")
    usual = f"runs/run_{name}_s_{settings.get('seed', RunSettings.seed)}"
    # The trials of a sweep differ in settings that the name does not show.
    return Path(settings.get("run_dir") or usual).expanduser() / sweep_trial()


def sweep_trial() -> str:
    """The id that a Weights & Biases sweep has given this process, if it is a trial of one."""
    return file_safe(os.environ.get("WANDB_RUN_ID", "")) if os.environ.get("WANDB_SWEEP_ID") else ""


def default_name(agent: str, env: str) -> str:
    return f"{file_safe(agent)}_{file_safe(env)}"


def file_safe(name: str) -> str:
    return re.sub(r"[^\w.-]+", "_", Path(name).stem if user_code.is_robot(name) else short_name(name))
