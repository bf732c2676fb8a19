"""Where the command starts, so that a machine which cannot load it is told why in one line."""

import os
import sys


def cli() -> None:
    # On some CPUs, XLA warns of a slow matrix product at each substep of Brax's own step in a maze.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    try:
        from .cli import main
    except ModuleNotFoundError as error:
        if error.name not in ("jaxgcrl", "fcntl"):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    main()


if __name__ == "__main__":
    cli()
