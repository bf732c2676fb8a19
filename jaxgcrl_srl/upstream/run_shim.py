"""Installed as the package `run`, which outranks JaxGCRL's `run.py`.

Both distributions install a script named `jaxgcrl`, and the installer picks the winner. Theirs runs
`from run import cli`, so this way either script starts our command and none of their files is rewritten.
"""

from jaxgcrl_srl.cli import main as cli

__all__ = ["cli"]
