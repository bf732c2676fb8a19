"""A run's checkpoints: each is written aside, checksummed and then renamed into place. The newest two are kept."""

import contextlib
import dataclasses
import json
import logging
import re
import shutil
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import jax
import safetensors

from ..errors import RunError, UserError
from ..training.algorithm import Params
from ..training.devices import is_first_process, largest_of_all_processes
from ..training.loop import Progress
from .folder import RunFolder, flush_to_disk
from .migrations import EARLIER_ARRAY_NAMES
from .tensor_files import read_params, read_shards, write_params, write_shards

log = logging.getLogger(__name__)

Result = TypeVar("Result")

_KEPT = 2
_PAUSES_BEFORE_RETRYING = (1, 4, 15)
_NAME = re.compile(r"(\d+)-step-(\d+)")
_NETWORKS, _PROGRESS = "networks.safetensors", "progress.json"


@dataclasses.dataclass(frozen=True, order=True)
class Checkpoint:
    serial: int
    step: int
    path: Path

    def params(self) -> Params:
        return _patiently(lambda: read_params(self.path / _NETWORKS))

    def progress(self) -> Progress:
        return Progress(**json.loads(_patiently((self.path / _PROGRESS).read_bytes)))

    def state(self, shapes: Any, optional: str = "?") -> Any:
        try:
            return _patiently(lambda: read_shards(self.path / _state_file(), shapes, EARLIER_ARRAY_NAMES, optional))
        except UserError:
            raise
        except ValueError as error:
            raise UserError(
                f"{self.path} does not fit this environment: {error}. Resume with the environment, and the package "
                "versions in config.json, that the run began with."
            ) from error

    @property
    def is_archived(self) -> bool:
        """Whether the files that only a resume needs have been deleted."""
        return not _patiently(lambda: [path for path in self.path.iterdir() if path.match("state-*.safetensors")])

    def is_intact(self, names: list[str]) -> bool:
        """Only a wrong checksum or a missing file is damage."""

        def matches(path: Path) -> bool:
            try:
                return _checksum(path) == _checksum_file(path).read_bytes()
            except FileNotFoundError:
                return False

        return _patiently(lambda: all(matches(self.path / name) for name in names))


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def newest_first(self) -> list[Checkpoint]:
        def listed() -> list[Path]:
            # Not by `glob`, to which a folder that cannot be read is an empty one.
            try:
                return list(self.folder.iterdir())
            except (FileNotFoundError, NotADirectoryError):
                return []

        named = ((_NAME.fullmatch(path.name), path) for path in _patiently(listed))
        return sorted((Checkpoint(int(name[1]), int(name[2]), path) for name, path in named if name), reverse=True)

    def for_policy(self) -> Checkpoint:
        """The newest one whose networks are intact, whatever became of the rest of it."""
        for checkpoint in self.newest_first():
            if checkpoint.is_intact([_NETWORKS]):
                return checkpoint
            log.warning(f"the networks in {checkpoint.path} are damaged; trying the checkpoint before it.")
        raise UserError(f"{self.folder} holds no intact checkpoint. A run saves its first at its first evaluation.")

    def for_resume(self) -> Checkpoint | None:
        """The newest intact one. Damaged ones after it are set aside, so that they never push it out."""
        found, names = self.newest_first(), [_NETWORKS, _PROGRESS, _state_file()]
        for index, checkpoint in enumerate(found):
            if largest_of_all_processes(not checkpoint.is_intact(names))[0]:
                continue
            for damaged in found[:index] if is_first_process() else ():
                log.warning(f"{damaged.path} is damaged; using the last good checkpoint, at step {checkpoint.step:,}.")
                shutil.rmtree(self.folder / "damaged", ignore_errors=True)
                damaged.path.rename(self.folder / "damaged")
            return checkpoint
        if found:
            raise UserError(
                f"every checkpoint in {self.folder} is damaged or incomplete, so the run cannot go on. "
                "Restore one from a backup, or choose another --run-dir."
            )
        return None

    def save(self, step: int, params: Params, resumable: tuple[Any, Progress] | None = None) -> None:
        """Every process calls this. If any of them fails to write, the checkpoints stay as they were."""
        draft = self.folder / "saving"

        def clear() -> None:
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)

        def write() -> None:
            if resumable:
                write_shards(draft / _state_file(), resumable[0])
                _seal(draft / _state_file())

        def commit() -> None:
            write_params(draft / _NETWORKS, params)
            _seal(draft / _NETWORKS)
            if resumable:
                (draft / _PROGRESS).write_text(json.dumps(dataclasses.asdict(resumable[1])))
                _seal(draft / _PROGRESS)
            self._commit(draft, step)

        for stage, ours in ((clear, is_first_process()), (write, True), (commit, is_first_process())):
            failure = _failure_of(stage) if ours else None
            if largest_of_all_processes(failure is not None)[0]:
                shutil.rmtree(draft, ignore_errors=True)
                raise RunError(
                    f"cannot save to {self.folder}: {failure or 'another process failed'}. Is the disk full?"
                )

    def _commit(self, draft: Path, step: int) -> None:
        older = self.newest_first()
        flush_to_disk(draft)
        draft.rename(self.folder / f"{older[0].serial + 1 if older else 1:06d}-step-{step}")
        flush_to_disk(self.folder)
        for checkpoint in older[_KEPT - 1 :]:
            shutil.rmtree(checkpoint.path, ignore_errors=True)


def _patiently(read: Callable[[], Result]) -> Result:
    """A network file system can fail for a moment, as with a stale handle. That says nothing about the file."""
    for pause in (*_PAUSES_BEFORE_RETRYING, None):
        try:
            return read()
        except PermissionError as error:
            raise UserError(f"you have no permission to read {error.filename}. Ask its owner for it.") from error
        except OSError as error:
            if pause is None:
                raise RunError(f"cannot read a checkpoint: {error}. Nothing was changed; try again.") from error
            time.sleep(pause)
    raise AssertionError


def _failure_of(stage: Callable[[], None]) -> str | None:
    try:
        stage()
    except OSError as error:
        return error.strerror or str(error)
    return None


def _state_file() -> str:
    return f"state-{jax.process_index()}.safetensors"


def _seal(path: Path) -> None:
    _checksum_file(path).write_bytes(_checksum(path))
    flush_to_disk(path)
    flush_to_disk(_checksum_file(path))


def _checksum_file(path: Path) -> Path:
    return path.with_suffix(".crc32")


def _checksum(path: Path) -> bytes:
    crc = 0
    with path.open("rb") as file:
        while chunk := file.read(1 << 22):
            crc = zlib.crc32(chunk, crc)
    return b"%08x" % crc


def save_snapshot(folder: Path, step: int, params: Params) -> None:
    draft, file = folder / "saving.draft", folder / f"step_{step}.safetensors"
    folder.mkdir(parents=True, exist_ok=True)
    write_params(draft, params)
    _seal(draft)
    _checksum_file(draft).replace(_checksum_file(file))
    draft.replace(file)


def stored_params(folder: RunFolder, step: int | None = None) -> tuple[int, Params]:
    """The newest networks, or those of a snapshot."""
    file = folder.snapshots / f"step_{step}.safetensors"
    if file.exists():
        # Format 2 gave snapshots no checksum.
        is_checked = _checksum_file(file).exists()
        with contextlib.suppress(safetensors.SafetensorError):
            if step is not None and (not is_checked or _checksum(file) == _checksum_file(file).read_bytes()):
                return step, read_params(file)
        raise UserError(f"{file} is damaged. Restore it from a backup, or choose another --step.")
    newest = Checkpoints(folder.checkpoints).for_policy()
    if step in (None, newest.step):
        return newest.step, newest.params()
    kept = {int(digits) for path in folder.snapshots.glob("*.safetensors") for digits in re.findall(r"\d+", path.stem)}
    hint = "" if kept else " Train with --keep-snapshots to keep the networks of every evaluation."
    raise UserError(f"{folder.path} has no networks of step {step}. It has {sorted({*kept, newest.step})}.{hint}")
