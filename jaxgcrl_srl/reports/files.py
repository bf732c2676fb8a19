"""Writes a report's files, and never over one that the user has written or edited."""

import hashlib
import json
import logging
import os
from pathlib import Path

from ..store.folder import replace_file

log = logging.getLogger(__name__)

_RECORD = ".report.json"


class ReportFiles:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        try:
            self._checksums = dict(json.loads((folder / _RECORD).read_bytes()))
        except (OSError, ValueError, TypeError):
            self._checksums = {}

    def write(self, name: str, content: bytes) -> str:
        """Returns the name that the file has got."""
        wanted = path = self._folder / name
        while not self._is_ours(path):
            path = path.with_suffix(f".new{path.suffix}")
        if path != wanted:
            log.warning(f"{wanted} is yours, or has been edited, and is left as it is. Today's is {path.name}.")
        path.parent.mkdir(exist_ok=True)
        name = path.relative_to(self._folder).as_posix()
        # The old and the new are both noted first, so that either is known as ours if the disk fills up in between.
        self._checksums[name] = " ".join(map(_checksum, [content, *([path.read_bytes()] if path.exists() else [])]))
        replace_file(self._folder / _RECORD, json.dumps(self._checksums, indent=1) + "\n")
        replace_file(path, content)
        return name

    def _is_ours(self, path: Path) -> bool:
        if path.is_symlink() or not path.is_file():
            return not os.path.lexists(path)
        content = path.read_bytes()
        return not content or _checksum(content) in str(self._checksums.get(path.relative_to(self._folder).as_posix()))


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
