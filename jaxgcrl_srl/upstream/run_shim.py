"""Installed as the package `run`, which outranks JaxGCRL's `run.py`. The `jaxgcrl` script starts here.

Both distributions install a script of that name, and the installer picks the winner. Theirs runs
`from run import cli`, so this way either script starts our command and none of their files is rewritten.
"""

import os
import sys


def cli() -> None:
    # On some CPUs, XLA warns of a slow matrix product at each substep of Brax's own step in a maze.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    try:
        from jaxgcrl_srl.cli import main
    except ModuleNotFoundError as error:
        if error.name != "jaxgcrl":
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    main()
