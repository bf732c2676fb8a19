"""The `jaxgcrl` command: one module for each of its verbs."""

import gc
import importlib
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from .. import __version__
from .. import api as api
from ..agents.registry import BUILT_IN_AGENTS, agent_names
from ..errors import RunError, UserError, unknown_name
from ..runs.signals import Stopped, leave_soon_after_ctrl_c, stop_with_the_parent
from ..settings.fields import fields_of
from ..settings.run import RunSettings
from ..training.machine import share_gpu_memory
from ..upstream.compile_cache import use_compile_cache
from . import jobs
from .flags import setting_of

COMMANDS = {
    "train": "train an agent, or go on with a run",
    "eval": "a run's success rate, goal occupancy, exit probability and bounds",
    "render": "an episode in Brax's viewer, and pictures and a GIF from above",
    "compare": "train a grid of agents, environments and seeds, here or on Slurm, and report",
    "report": "tables and figures from the runs under a folder",
    "envs": "list what can be trained on",
    "doctor": "check this machine, and estimate a command's memory and time",
}
# As in `jaxgcrl envs | head`. That is no error, so we leave quietly, with the status that other commands have then.
_READER_HAS_LEFT = 128 + signal.SIGPIPE


def main() -> NoReturn:
    tune_process()
    has_returned = threading.Event()
    leave_soon_after_ctrl_c(has_returned)
    stop_with_the_parent()
    status = run(sys.argv[1:])
    has_returned.set()
    try:
        print(end="", flush=True)
    except BrokenPipeError:
        # Python would try the same flush as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = status or _READER_HAS_LEFT
    sys.exit(status)


def tune_process() -> None:
    """What a command may do to its own process, and a library may not do to its caller's."""
    # Tracing the physics makes millions of small objects, and records a whole traceback for each operation.
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    use_compile_cache()
    share_gpu_memory()


def run(arguments: Sequence[str]) -> int:
    """Runs one command and returns its exit status."""
    _show_warnings()
    try:
        return _dispatch(list(arguments))
    except BrokenPipeError:
        return _READER_HAS_LEFT
    except (UserError, RunError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UserError) else 1
    except Stopped as stop:
        print(stop, file=sys.stderr)
        return stop.status
    except KeyboardInterrupt:
        print("interrupted.", file=sys.stderr)
        return 130


def _dispatch(arguments: list[str]) -> int:
    if arguments[:1] in ([], ["-h"], ["--help"]):
        print("usage: jaxgcrl COMMAND [flags], as in: jaxgcrl train --agent srl --env ant_big_maze\n")
        print(*(f"  {name:9}{summary}" for name, summary in COMMANDS.items()), sep="\n")
        print("\n`jaxgcrl COMMAND --help` lists the flags. `jaxgcrl crl …` is short for `jaxgcrl train --agent crl …`.")
        return 0
    if arguments[0] == "--version":
        print("jaxgcrl-srl", __version__)
        return 0
    command, *rest = _with_verb(arguments)
    if command in jobs.VERBS:
        return jobs.VERBS[command](rest)
    if command not in COMMANDS:
        raise unknown_name("command", command, [*COMMANDS, *agent_names()], "`jaxgcrl --help` lists them.")
    return importlib.import_module(f"{__name__}.{command}").main(rest)


def _with_verb(arguments: list[str]) -> list[str]:
    """JaxGCRL names the agent as a word, before the run's flags or after them. A flag's value is never that word."""
    if arguments[0] in COMMANDS:
        return arguments
    fields = (item for kind in (RunSettings, *BUILT_IN_AGENTS.values()) for item in fields_of(kind).items())
    switches, agents = {name for name, field in fields if field.kind is bool}, agent_names()
    for index, word in enumerate(arguments if arguments[0].startswith("-") else arguments[:1]):
        before = arguments[index - 1] if index else ""
        is_value = before.startswith("--") and "=" not in before and setting_of(before) not in switches
        if (word in agents or word.lower() in BUILT_IN_AGENTS) and not is_value:
            return ["train", "--agent", word, *arguments[:index], *arguments[index + 1 :]]
    return ["train", *arguments] if arguments[0].startswith("--") else arguments


class _WarningPrinter(logging.Handler):
    """Prints each warning once, however many runs of a grid bring it."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self._shown:
            self._shown.add(record.getMessage())
            print(f"warning: {record.getMessage()}", file=sys.stderr)


def _show_warnings() -> None:
    log = logging.getLogger("jaxgcrl_srl")
    log.handlers, log.propagate = [_WarningPrinter()], False
    # MJX's box collisions use float64's largest number for "far apart", and JAX warns as it rounds that to infinity.
    warnings.filterwarnings("ignore", "overflow encountered in cast", RuntimeWarning, r"jax\._src\.")
    # JAX 0.4.25 tries CRL's goal indices (0, 1) as a dtype before it indexes with them, rightly.
    warnings.filterwarnings("ignore", r"Passing \(type, 1\)", FutureWarning, r"jax\._src\.")
    # Current Brax advises moving to MJX, which is JaxGCRL's choice to make and not our user's.
    warnings.filterwarnings("ignore", "Brax System, pip", UserWarning)
