"""One run of a grid, as a command."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Job:
    name: str
    """The run's folder, relative to the grid's."""
    arguments: tuple[str, ...]
    """The flags of `jaxgcrl train`."""
    log: Path
    devices: int

    def start(self, *extra: str, **options: Any) -> "subprocess.Popen[bytes]":
        self.log.parent.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-u", "-m", "jaxgcrl_srl", "train", *self.arguments, *extra]
        with self.log.open("ab") as log:
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)

    def last_words(self) -> str:
        """Why it failed, as far as its log says."""
        lines = self.log.read_text(errors="replace").strip().splitlines()[-3:] if self.log.exists() else []
        return next((line for line in lines if line.startswith("error:")), lines[-1] if lines else "it did not start")
