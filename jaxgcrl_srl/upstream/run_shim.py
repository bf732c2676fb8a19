"""Installed as the package `run`, which outranks JaxGCRL's `run.py`. The `jaxgcrl` script starts here.

Both distributions install a script of that name, and the installer picks the winner. Theirs runs
`from run import cli`, so this way either script starts our command and none of their files is rewritten.
"""

from jaxgcrl_srl.__main__ import cli

__all__ = ["cli"]
