"""Finds the user's own environments and agents.

A name is registered in Python or offered by an installed package. A reference is module:Name or file.py:Name.
"""

import functools
import hashlib
import importlib
import importlib.util
import re
import sys
from collections.abc import Container, Iterable
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import UserError, describe, unknown_name


class Registry:
    def __init__(self, entry_point_group: str) -> None:
        self.group = entry_point_group
        self.registered: dict[str, Any] = {}
        self.by_identity: dict[tuple[str, str | None], Any] = {}
        """What runs have been trained on in this process. A name may since have come to mean something else."""

    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.registered, *sorted(entry_points(group=self.group).names)]))

    def find(self, name: str, identity: str | None = None) -> Any:
        """None for an unknown name."""
        if (name, identity) in self.by_identity:
            return self.by_identity[name, identity]
        if name in self.registered:
            return self.registered[name]
        if ":" in name and not is_robot(name):
            return load(name)
        offered = entry_points(group=self.group, name=name)
        return load(next(iter(offered)).value) if offered else None


def is_robot(name: str) -> bool:
    """An MJCF file. It is data, so it needs no trust."""
    return name.lower().endswith((".xml", ".mjcf", ".urdf"))


def is_file(reference: str) -> bool:
    return is_robot(reference) or reference.rpartition(":")[0].endswith(".py")


def short_name(reference: str) -> str:
    """Without a file's folder."""
    return Path(reference).name if is_file(reference) else reference


def distinct_names(references: Iterable[str]) -> dict[str, str]:
    """Each reference with as few of its folders as tell it from the others."""
    parts = {name: Path(absolute(name)).parts if is_file(name) else (name,) for name in references}

    def shortest(own: tuple[str, ...]) -> str:
        is_enough = (sum(other[-n:] == own[-n:] for other in set(parts.values())) == 1 for n in range(1, len(own)))
        return "/".join(own[-next((n for n, enough in enumerate(is_enough, 1) if enough), len(own)) :])

    return {name: shortest(own) for name, own in parts.items()}


def in_its_own_case(name: str, built_in: Container[str]) -> str:
    """A built-in name matches in any letter case."""
    return name.lower() if name.lower() in built_in else name


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).strip("<>").lower()


def absolute(reference: str) -> str:
    """Means the same from any working folder."""
    if is_robot(reference):
        return str(Path(reference).expanduser().resolve())
    place, _, attribute = reference.rpartition(":")
    return f"{Path(place).expanduser().resolve()}:{attribute}" if is_file(reference) else reference


def python_command(code: str) -> list[str]:
    """For a child process. Python would put the current folder first, where its files shadow installed packages."""
    return [sys.executable, "-u", "-c", f"import sys; sys.path.sort(key=lambda folder: not folder); {code}"]


def load(reference: str) -> Any:
    place, _, attribute = absolute(reference).rpartition(":")
    if is_file(reference) and not Path(place).is_file():
        raise UserError(f"there is no file {place}.")
    if not is_file(reference) and not all(part.isidentifier() for part in place.split(".")):
        raise UserError(f"{reference!r} is neither module:Name nor file.py:Name.")
    # A console script does not look in the current folder. Last on the path, it cannot shadow an installed package.
    folder = str(Path(place).parent if is_file(reference) else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    try:
        module = _import_file(Path(place)) if is_file(reference) else importlib.import_module(place)
    except Exception as error:
        raise UserError(f"importing {place} for {short_name(reference)} failed: {describe(error)}") from error
    try:
        found = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise unknown_name(f"name in {short_name(place)}:", attribute, dir(module)) from None
    if not callable(found):
        raise UserError(f"{reference} must be a class or a function, not an instance.")
    return found


def _import_file(path: Path) -> ModuleType:
    """Under a name of its own, since the file's may be an installed module's, and again once it has been edited."""
    name = f"{path.stem}_{digest(str(path), path.read_bytes().hex())[:8]}"
    if name not in sys.modules:
        spec: Any = importlib.util.spec_from_file_location(name, path)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            # From the source: Python's cached bytecode misses an edit that keeps the size, within one second.
            exec(spec.loader.source_to_code(path.read_bytes(), str(path)), vars(sys.modules[name]))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
