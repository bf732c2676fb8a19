"""A run's folder: its settings, its metrics and its lock. docs/run-folder.md gives the format."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import UserError
from ..training.algorithm import Metrics
from ..training.evaluation import Arrivals
from .lock import Busy, locked
from .migrations import FORMAT_VERSION, Config, migrated

_ROBOTS = {"env": "robot", "eval_env": "eval_robot"}


class RunFolder:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.config_file, self.metrics_file = self.path / "config.json", self.path / "metrics.jsonl"
        self.checkpoints, self.snapshots = self.path / "ckpt", self.path / "snapshots"
        self.arrivals_file = self.path / "arrivals.jsonl"

    def config(self) -> Config:
        try:
            config = json.loads(self.config_file.read_bytes())
        except PermissionError as error:
            raise UserError(f"you have no permission to read {self.config_file}.") from error
        except OSError as error:
            raise UserError(f"{self.path} is not a run's folder: its config.json: {error.strerror}.") from error
        except ValueError as error:
            raise UserError(f"{self.config_file} is damaged: {error}.") from error
        return self.checked_config(config)

    def checked_config(self, config: Any) -> Config:
        """In today's format."""
        if not isinstance(config, dict) or not isinstance(config.get("format_version"), int):
            raise UserError(f"{self.config_file} is not a run's: it has no format_version.")
        if config["format_version"] > FORMAT_VERSION:
            raise UserError(f"{self.path} has format {config['format_version']}, from a newer jaxgcrl-srl. Upgrade.")
        return migrated(config)

    def with_kept_robots(self, config: Config) -> Config:
        """With the names of MJCF files changed to those of the run's own copies."""
        kept = {setting: self._robot(setting, config[setting]) for setting in _ROBOTS if config.get(setting)}
        return config | {setting: str(path) for setting, path in kept.items() if path.is_file()}

    def keep_robot(self, setting: str, name: str, files: dict[str, bytes]) -> None:
        """A run that has begun keeps the copy that it has. The model's own file comes last, as the sign of that."""
        path = self._robot(setting, name)
        if not (path.is_file() and self.checkpoints.exists()):
            path.parent.mkdir(exist_ok=True)
            for file, content in files.items():
                replace_file(path.with_name(file), content)

    def _robot(self, setting: str, name: str) -> Path:
        return self.path.absolute() / _ROBOTS[setting] / Path(name).name

    def rows(self) -> list[Metrics]:
        """The evaluations so far. The file is only ever replaced whole, so it can be read while the run goes on."""
        try:
            rows = [json.loads(line) for line in self.metrics_file.read_bytes().splitlines() if line.strip()]
        except FileNotFoundError:
            return []
        except (OSError, ValueError) as error:
            raise UserError(f"{self.metrics_file} cannot be read: {error}.") from error
        if not all(isinstance(row, dict) and isinstance(row.get("step"), int) for row in rows):
            raise UserError(f"{self.metrics_file} has a line without a step.")
        return rows

    def is_finished(self) -> bool:
        rows = self.rows()
        return bool(rows) and rows[-1]["step"] >= self.config()["planned_steps"]

    def stored_config(self) -> Config | None:
        """None if no run has begun here. Refuses a folder that holds any other results."""
        if os.path.exists(self.config_file):  # noqa: PTH110  (unlike Path.exists, it never raises)
            return self.config()
        # args.pkl marks a run of JaxGCRL's own command, which uses the same folder names.
        if any(os.path.lexists(self.path / name) for name in ("metrics.jsonl", "ckpt", "args.pkl")):
            raise UserError(f"{self.path} holds other results and no config.json. Choose another --run-dir.")
        return None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Creates the folder and keeps other processes out."""
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(self.path))
            except Busy as holder:
                advice = "Wait, end it, or use another --run-dir."
                raise UserError(f"another process is training in {self.path}: process {holder}. {advice}") from None
            except OSError as error:
                raise UserError(f"cannot write to {self.path}: {error.strerror}. Choose another --run-dir.") from error
            yield

    def write_config(self, config: Config) -> None:
        for name in filter(config.get, ("maze", "eval_maze")):
            replace_file(self.path / f"{name}.txt", "\n".join(config[name]) + "\n")
        replace_file(self.config_file, json.dumps(config, indent=1) + "\n")

    def note(self, records: Config) -> None:
        """Adds to config.json as it is stored, in whichever format."""
        replace_file(self.config_file, json.dumps(json.loads(self.config_file.read_bytes()) | records, indent=1) + "\n")

    def set_results_aside(self) -> Path:
        """Moves an unfinished attempt to a folder of its own, so that the run can start again and nothing is lost."""
        number = next(n for n in itertools.count(1) if not (self.path / "attempts" / str(n)).exists())
        attempt = self.path / "attempts" / str(number)
        attempt.mkdir(parents=True)
        for path in filter(
            Path.exists, (self.checkpoints, self.snapshots, self.metrics_file, *self.path.glob("arrivals.json*"))
        ):
            path.rename(attempt / path.name)
        return attempt

    def write_arrivals(self, step: int, arrivals: Arrivals) -> None:
        """Those of later steps go, since a run that was resumed from before them makes them again."""
        kept = {earlier: own for earlier, own in self.arrivals().items() if earlier < step} | {step: arrivals}
        lines = ({"step": at, "time": own.time.tolist(), "event": own.event.tolist()} for at, own in kept.items())
        replace_file(self.arrivals_file, "".join(json.dumps(line) + "\n" for line in lines))

    def arrivals(self) -> dict[int, Arrivals]:
        """By the step of each evaluation. Format 4 kept the last alone, in arrivals.json."""
        found = {}
        for file in (self.arrivals_file.with_suffix(".json"), self.arrivals_file):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                for line in map(json.loads, file.read_bytes().splitlines()):
                    found[line["step"]] = Arrivals(np.array(line["time"], int), np.array(line["event"], bool))
        return {step: own for step, own in found.items() if len(own.time)}

    def write_rows(self, rows: list[Metrics]) -> None:
        """JSON has no NaN, so a metric that is not finite is written as null."""
        finite = ({name: value if math.isfinite(value) else None for name, value in row.items()} for row in rows)
        replace_file(self.metrics_file, "".join(json.dumps(row) + "\n" for row in finite))


def replace_file(path: Path, text: str | bytes) -> None:
    """Whole or not at all, whenever the process is killed. A file that already says this is left alone."""
    content = text.encode() if isinstance(text, str) else text
    if path.is_file() and path.read_bytes() == content:
        return
    draft = path.with_name(f".{path.name}.draft")
    draft.write_bytes(content)
    flush_to_disk(draft)
    draft.replace(path)


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
