"""`jaxgcrl train`."""

import shlex
from collections.abc import Sequence

from ..runs.train import train
from ..training.devices import is_first_process
from .flags import train_flags


def main(arguments: Sequence[str]) -> int:
    run = train(**train_flags(arguments))
    if is_first_process():
        quoted = shlex.quote(str(run.path))
        print(f"The run is in {run.path}. Next:\n  jaxgcrl eval {quoted}\n  jaxgcrl render {quoted}")
    return 0
