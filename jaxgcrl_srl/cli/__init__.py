"""The `jaxgcrl` command: one module for each of its verbs."""

import gc
import importlib
import importlib.metadata
import logging
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import jax

from ..agents.presets import AGENTS
from ..errors import RunError, UserError, unknown_name
from ..training.signals import Stopped

_COMMANDS = {
    "train": "train an agent, or go on with a run",
    "eval": "a run's success rate, goal occupancy, exit probability and bounds",
    "render": "an episode in Brax's viewer, and a picture of the paths",
    "compare": "train a grid of agents, environments and seeds, here or on Slurm, and report",
    "report": "tables and figures from the runs under a folder",
    "envs": "list what can be trained on",
}


def main() -> NoReturn:
    hasten_tracing()
    sys.exit(run(sys.argv[1:]))


def hasten_tracing() -> None:
    """Tracing the physics makes millions of small objects, and records a whole traceback for each operation."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)


def run(arguments: Sequence[str]) -> int:
    """Runs one command and returns its exit status."""
    _show_warnings()
    try:
        return _dispatch(list(arguments))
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
        print(*(f"  {name:9}{summary}" for name, summary in _COMMANDS.items()), sep="\n")
        print("\n`jaxgcrl COMMAND --help` lists the flags. `jaxgcrl crl …` is short for `jaxgcrl train --agent crl …`.")
        return 0
    if arguments[0] == "--version":
        print("jaxgcrl-srl", importlib.metadata.version("jaxgcrl-srl"))
        return 0
    command, *rest = _with_verb(arguments)
    if command not in _COMMANDS:
        raise unknown_name("command", command, [*_COMMANDS, *AGENTS], "`jaxgcrl --help` lists them.")
    return importlib.import_module(f"{__name__}.{command}").main(rest)


def _with_verb(arguments: list[str]) -> list[str]:
    """JaxGCRL's own spelling names the agent as a word, before the run's flags or after them."""
    for index, word in enumerate(arguments if arguments[0].startswith("-") else arguments[:1]):
        if word in AGENTS and arguments[index - 1 : index] not in (["--agent"], ["--exp-name"], ["--wandb-group"]):
            return ["train", "--agent", word, *arguments[:index], *arguments[index + 1 :]]
    return arguments


class _WarningPrinter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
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
