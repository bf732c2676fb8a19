"""One run of a grid, as a command."""

import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..user_code import python_command

NEXT_RUN = "--next-run"
"""Stands between the flags of the runs of one job."""
_NEW_ATTEMPT = "--- starting ---"


@dataclass(frozen=True)
class Job:
    name: str
    """The run's folder, relative to the grid's."""
    arguments: tuple[str, ...]
    """The flags of `jaxgcrl train`."""
    log: Path
    devices: int
    resumes: bool
    verb: str = "train"

    def start(self, *extra: str, **options: Any) -> "subprocess.Popen[bytes]":
        self.log.parent.mkdir(parents=True, exist_ok=True)
        command = [*python_command("from jaxgcrl_srl.cli import main; main()"), self.verb, *self.arguments, *extra]
        with self.log.open("ab", buffering=0) as log:
            log.write(f"{_NEW_ATTEMPT}\n".encode())
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options)

    def last_words(self) -> str:
        """Why it last failed. Libraries can print warnings, and whole tracebacks, while the process exits."""
        text = self.log.read_text(errors="replace") if self.log.exists() else ""
        attempt = text.rpartition(_NEW_ATTEMPT)[2].strip()
        before_exit = re.split("Exception ignored|Error in atexit", attempt)[0]
        causes = re.findall(r"(?m)^(?:error:|stopped by).*", attempt) or re.findall(
            r"(?m)^[\w.]+(?:Error|Exception)\b.*", before_exit
        )
        # In the log of several seeds, one that failed alone is named.
        return (
            [cause for cause in causes if f"{self.name}: " in cause]
            or causes
            or attempt.splitlines()
            or ["it did not start"]
        )[-1]
