"""The flags that a grid has been given, which it keeps for the runs that are added later."""

import json
from pathlib import Path

from ..settings.fields import json_object
from ..settings.merge import with_config_file
from ..settings.run import BOOKKEEPING, Choice
from ..store.folder import replace_file
from ..store.migrations import Config

SET_BY_THE_GRID = {"agent": "agents", "env": "envs", "seed": "seeds", "run_dir": "out"}
_FLAGS_FILE, RUNS = "grid_flags.json", "*/*_s[0-9]*/config.json"
_PATHS = ("maze_file", "eval_maze_file", "checkpoint_logdir")
_OF_ONE_COMMAND = BOOKKEEPING - {*_PATHS, "preset", "exp_name", "keep_snapshots", "checkpoint_minutes"} | {"devices"}


def earlier_flags(out: Path, given: Config) -> Config:
    """The settings that were given to the grid before, unless it now gets another preset or config file."""
    try:
        flags = dict(json.loads((out / _FLAGS_FILE).read_bytes()))
    except (OSError, ValueError, TypeError):
        return {}
    is_other_preset = given.get("preset") not in (None, flags.get("preset", Choice.preset))
    # Flags under which no run began may be what went wrong.
    if is_other_preset or given.get("config") or not any(out.glob(RUNS)):
        return {}
    return {name: value for name, value in flags.items() if name not in _OF_ONE_COMMAND | {"config"}}


def note_flags(out: Path, given: Config) -> None:
    """So that a grid which is widened gives its new runs the settings of its old ones."""
    # Another run's folder, as --config, gives each agent something else.
    file = Path(given.get("config") or "")
    is_of_a_run = "config" in given and (file.is_dir() or file.name == "config.json")
    flags = earlier_flags(out, given) | (given if is_of_a_run else with_config_file(given))
    flags = {name: value for name, value in flags.items() if name not in _OF_ONE_COMMAND | SET_BY_THE_GRID.keys()}
    flags |= {name: str(Path(flags[name]).expanduser().absolute()) for name in _PATHS if flags.get(name)}
    flags |= {"env_args": json_object("env_args", flags["env_args"])} if "env_args" in flags else {}
    replace_file(out / _FLAGS_FILE, json.dumps(flags, indent=1, sort_keys=True, default=str) + "\n")
