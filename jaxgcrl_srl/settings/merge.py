"""The one path from flags to a configuration: the preset, under the run's folder, under --config, under the flags."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import trust, user_code
from ..agents.actor_critic import ActorCritic
from ..agents.presets import preset_of
from ..agents.registry import BUILT_IN_AGENTS, find_agent
from ..envs.built_in import BUILT_IN_ENVS, MAZE_FILE_ENVS, maze_file_env
from ..envs.facts import task_of
from ..envs.layouts import Layout
from ..envs.maze_file import read_maze
from ..envs.registry import EnvSpec, check_name
from ..envs.robot_file import RobotFile
from ..envs.task import Facts, Task
from ..errors import UserError, flag
from ..store.checkpoints import Checkpoints
from ..store.folder import RunFolder
from ..store.migrations import Config, retired_settings
from ..user_code import short_name
from .config_file import read_config_file
from .configuration import CONTENTS, MAZES, OBJECTS, Build, Configuration, env_specs
from .fields import canonical, defaults_of, fields_of, from_settings, json_object, typed, unknown_setting, whole_number
from .run import BOOKKEEPING, RECORDS, Choice, RunSettings

_NAMES_OF_CODE = ("agent", "env", "eval_env")
_BUILT_IN_NAMES: dict[str, Any] = {"agent": BUILT_IN_AGENTS, "env": BUILT_IN_ENVS, "eval_env": BUILT_IN_ENVS}
_BUILT_IN_NAMES["preset"] = ("paper", "small", "cpu", "smoke")
_OF_ONE_ENV = {"eval_env", "env_args", "backend", "maze_size_scaling", *CONTENTS}
_OF_THE_TASK = {"agent", "preset", "env", "seed", "fast_physics", *_OF_ONE_ENV}
# Agents share these names, and not their values: SRL's γ is no setting for CRL.
_OF_ONE_METHOD = {"discounting", "future_discounting", "random_share", "current_share", "repr_dim"}
_OF_ONE_METHOD |= {"termination_critic"}


def resolve(
    flags: Mapping[str, Any],
    build: Build = EnvSpec.build,
    start: Callable[[RunSettings, Config], Any] = lambda *_: None,
) -> Configuration:
    """A preset follows from the environment's facts, so the environment is built here.

    That starts JAX. So `start(run, settings)` comes before it, to set up the devices, and may add to the settings.
    """
    given = with_config_file(canonical(flags))
    chosen, stored = given.pop("chosen", list(given)), _stored(given)
    given |= _kept_robots(stored, given)
    settings = defaults_of(Choice) | (inherited := _inherited(stored, given)) | given
    kind = find_agent(settings["agent"])
    _check_known(given, kind, "")
    if not settings.get("env"):
        raise UserError("--env is missing, as in `--env ant_big_maze`. `jaxgcrl envs` lists the environments.")
    settings |= _contents(settings, given, stored)
    settings |= _implied(settings)
    start(run := from_settings(RunSettings, settings), settings)
    task = _task(env_specs(run, settings)[0], build)
    if inherited and stored.get("facts") and _has_begun(run.folder):
        # The networks' inputs were made from these, and a measurement can differ on another stack.
        task = dataclasses.replace(task, facts=Facts.from_json(stored["facts"]))
    settings = _preset(kind, task, settings) | settings
    if settings.get("anneal_steps", 0) is None:
        settings["anneal_steps"] = settings.get("total_env_steps", RunSettings.total_env_steps)
    chosen = {*chosen, *((inherited and stored.get("chosen")) or ())} - BOOKKEEPING - RECORDS
    return Configuration.from_config(settings | {"facts": dataclasses.asdict(task.facts), "chosen": chosen})


def agent_of(flags: Config) -> str:
    """The agent that a command is for, which its config file or its folder may name."""
    given = flags if "agent" in flags else with_config_file(flags)
    return given.get("agent") or (_stored(given) if "run_dir" in given else {}).get("agent") or Choice.agent


def _task(spec: EnvSpec, build: Build) -> Task:
    if spec.name in BUILT_IN_ENVS:
        return _built_in_task(spec)
    if "found_task" not in vars(env := build(spec)):
        vars(env)["found_task"] = task_of(env)
    return vars(env)["found_task"]


@functools.cache
def _built_in_task(spec: EnvSpec) -> Task:
    return task_of(spec.build())


def _preset(kind: Any, task: Task, settings: Config) -> Config:
    entry = BUILT_IN_ENVS.get(settings["env"])
    preset = preset_of(kind, settings["preset"], task, entry.paper if entry else {})
    _check_known(preset, kind, f"It is in {kind.title}'s preset {settings['preset']}.")
    if "episode_length" in settings and not issubclass(kind, ActorCritic):
        # As in JaxGCRL, its flag is for training too.
        del preset["train_episode_length"]
    if "smoothness_cost" in preset and typed("chunk", settings.get("chunk"), int | None) == 1:
        # That cost compares the actions of a chunk.
        del preset["smoothness_cost"]
    if "horizon" in preset and (bins := typed("num_bins", settings.get("num_bins"), int | None)):
        # A bin is at least one step wide, so a preset's short horizon gives way to the bins that were asked for.
        preset["horizon"] = max(preset["horizon"], bins)
    return preset


def with_config_file(flags: Config, within: tuple[Path, ...] = ()) -> Config:
    """A config file may itself name one, beside it, which it then overrides.

    From another run's there also comes `chosen`, which names those of the settings that a user gave.
    """
    names = fields_of(Choice) | {name: fields_of(RunSettings)[name] for name in ("env", "eval_env", "run_dir", "seed")}
    flags = {name: typed(name, value, names[name].kind) if name in names else value for name, value in flags.items()}
    flags |= {
        name: user_code.in_its_own_case(flags[name], known)
        for name, known in _BUILT_IN_NAMES.items()
        if flags.get(name)
    }
    flags |= {name: user_code.absolute(flags[name]) for name in _NAMES_OF_CODE if flags.get(name)}
    if (name := flags.pop("config", None)) is None:
        return flags
    path = (within[-1].parent if within else Path()) / Path(name).expanduser()
    path = path / "config.json" if path.is_dir() else path
    if any(path.resolve() == outer.resolve() for outer in within):
        raise UserError(f"the config file {path} names itself under `config`, directly or through another.")
    from_file = read_config_file(path)
    if "format_version" in from_file:
        return _of_another_run(from_file, flags, path.parent)
    merged = with_config_file(from_file | flags, (*within, path))
    _check_known(from_file, find_agent(merged.get("agent") or Choice.agent), f"It is in {name}.")
    return merged


def _of_another_run(config: Config, flags: Config, folder: Path) -> Config:
    """All its settings, to repeat it. For another agent, preset or environment, only those that were chosen."""
    differs = {name for name in ("agent", "preset") if flags.get(name, config[name]) != config[name]}
    differs |= set() if _is_its_env(config, flags.get("env") or config["env"]) else {"env"}
    config |= {"given": {name: config.get(name) for name in _NAMES_OF_CODE}}
    config = RunFolder(folder).with_kept_robots(config)
    flags, settings = flags | _kept_robots(config, flags), _settings_in(config)
    left_out = {*MAZES.values(), *(_OF_ONE_ENV if "env" in differs else ())}
    check_code_is_trusted({name: settings[name] for name in settings.keys() - left_out}, flags, folder)
    kind, chosen = find_agent(flags.get("agent") or config["agent"]), config["chosen"]
    # --init-from needs the very same networks. A run from before format 5 does not say what was chosen.
    if not differs or (differs == {"env"} and (flags.get("init_from") or chosen is None)):
        if reason := retired_settings(config):
            raise UserError(f"--config {folder} {reason}. To train its task by today's method, give the flags anew.")
        settings = _before_presets(kind) | settings
        _check_known(settings, kind, f"It is in {folder}.")
        is_other_length = (
            whole_number(flags.get("total_env_steps", config["total_env_steps"])) != config["total_env_steps"]
        )
        if is_other_length and chosen is not None and "anneal_steps" not in chosen and settings.get("anneal_steps"):
            settings["anneal_steps"] = None
    else:
        # Under the same preset, another agent gets the same episodes and the same number of steps.
        kept = {*_OF_THE_TASK, *(chosen or ()), *(fields_of(RunSettings) if differs == {"agent"} else ())}
        kept |= {"episode_length", "action_repeat"} if chosen is None else set()
        known = {*fields_of(Choice), *fields_of(RunSettings), *fields_of(kind), *CONTENTS}
        left_out |= (settings.keys() - (kept & known)) | (_OF_ONE_METHOD if "agent" in differs else set())
    settings = {name: value for name, value in settings.items() if name not in left_out}
    return settings | flags | {"chosen": [*(settings.keys() & (settings if chosen is None else chosen)), *flags]}


def _is_its_env(config: Config, name: str) -> bool:
    """Many robots are in a file called scene.xml, so a robot is known by its contents."""
    if name == config["env"] or not (user_code.is_robot(name) and user_code.is_robot(config["env"])):
        return name == config["env"]
    return RobotFile.read(Path(name)).checksum == config["env_source"]["sha256"]


def _settings_in(config: Config) -> Config:
    left_out = (BOOKKEEPING | RECORDS | {"task", "given"}) - {*OBJECTS, "preset", "keep_snapshots", *MAZES.values()}
    return {name: value for name, value in config.items() if name not in left_out}


def check_code_is_trusted(stored: Config, given: Config, folder: Path) -> None:
    """A folder from elsewhere must not get code run that the user has not named."""
    arguments = None if "env_args" in given else stored.get("env_args")
    for name in _NAMES_OF_CODE:
        reference = given.get(name, stored.get(name))
        has_moved = name in given and stored.get(name) and trust.has_trained_with(stored[name], arguments)
        if reference and (name not in given or (name != "agent" and arguments and not has_moved)):
            trust.check_trusted(str(reference), None if name == "agent" else arguments, folder, flag(name))


def _check_known(settings: Config, agent: type, hint: str) -> None:
    known = [*fields_of(Choice), *fields_of(RunSettings), *fields_of(agent)]
    for name, value in settings.items():
        if name in MAZES and not (value is None or isinstance(value, list | tuple)):
            raise UserError(f"a maze's file is set by {MAZES[name]}, not by {name}. {hint}".strip())
        if name not in known and name not in CONTENTS:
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
    # Once it has been resumed from its own copy of a robot, that is the file that it names.
    kept = folder.with_kept_robots(config)
    return kept | {
        "given": {
            name: given.get(name) if kept.get(name) == config.get(name) else config[name] for name in _NAMES_OF_CODE
        }
    }


def _has_begun(folder: Path) -> bool:
    return bool(Checkpoints(RunFolder(folder).checkpoints).newest_first())


def _kept_robots(stored: Config, given: Config) -> Config:
    """A run's own copy stands in for the very MJCF file that it was given, if that has gone."""
    names = (name for name in ("env", "eval_env") if user_code.is_robot(given.get(name) or "") and stored)
    return {
        name: stored[name] for name in names if stored["given"][name] == given[name] and not Path(given[name]).exists()
    }


def _inherited(stored: Config, given: Config) -> Config:
    """Under another preset's name nothing is, so that the settings that differ are then refused."""
    if not stored or given.get("preset", stored["preset"]) != stored["preset"]:
        return {}
    saving: Config = {name: stored[name] for name in ("exp_name", "checkpoint_minutes") if name in stored}
    if stored.get("checkpoint_logdir"):
        saving["checkpoint_logdir"] = os.path.normpath(_folder_of(given).absolute() / stored["checkpoint_logdir"])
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
