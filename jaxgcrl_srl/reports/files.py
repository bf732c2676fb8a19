"""Writes a report's files, and never over one that the user has written or edited."""

import hashlib
import json
import logging
import os
from pathlib import Path

from ..store.folder import replace_file

log = logging.getLogger(__name__)

_RECORD = ".report.json"
# Reports used to keep no record. This is on each of their pages, which were written within seconds of their files.
_MARK_OF_AN_EARLIER_PAGE, _SECONDS_TO_WRITE = (
    b"over the finished seeds, of the last evaluation, with its 95% t interval. An",
    10,
)


class ReportFiles:
    def __init__(self, folder: Path) -> None:
        self._folder, page = folder, folder / "report.html"
        try:
            self._checksums, self._earlier = dict(json.loads((folder / _RECORD).read_bytes())), None
        except (OSError, ValueError, TypeError):
            is_earlier = page.is_file() and _MARK_OF_AN_EARLIER_PAGE in page.read_bytes()
            self._checksums, self._earlier = {}, page.stat().st_mtime if is_earlier else None

    def write(self, name: str, content: bytes) -> str:
        """Returns the name that the file has got."""
        wanted = path = self._folder / name
        while not self._is_ours(path):
            path = path.with_suffix(f".new{path.suffix}")
        if path != wanted:
            log.warning(f"{wanted} is yours, or has been edited, and is left as it is. Today's is {path.name}.")
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content)
        name = path.relative_to(self._folder).as_posix()
        self._checksums[name] = hashlib.sha256(content).hexdigest()
        replace_file(self._folder / _RECORD, json.dumps(self._checksums, indent=1) + "\n")
        return name

    def _is_ours(self, path: Path) -> bool:
        if path.is_symlink() or not path.is_file():
            return not os.path.lexists(path)
        if self._earlier is not None and path.stat().st_mtime <= self._earlier + _SECONDS_TO_WRITE:
            return True
        return (
            self._checksums.get(path.relative_to(self._folder).as_posix())
            == hashlib.sha256(path.read_bytes()).hexdigest()
        )
