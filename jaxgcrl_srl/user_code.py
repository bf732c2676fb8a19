"""Finds the user's own environments and agents, and decides whether a stored run may have them imported.

A name is registered in Python or offered by an installed package. A reference is module:Name or file.py:Name.
"""

import contextlib
import functools
import hashlib
import importlib
import importlib.util
import os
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
    name = f"{path.stem}_{_digest(str(path), path.read_bytes().hex())[:8]}"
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


def remember(reference: str, arguments: str | None = None) -> None:
    """Notes, outside any run's folder, that this user has trained with this code."""
    if ":" in reference:
        with contextlib.suppress(OSError):
            _mark(reference, arguments).parent.mkdir(parents=True, exist_ok=True)
            _mark(reference, arguments).touch()


def has_trained_with(reference: str, arguments: str | None) -> bool:
    return os.path.exists(_mark(reference, arguments))  # noqa: PTH110  (unlike Path.exists, it never raises)


def check_trusted(reference: str, arguments: str | None, folder: Path, option: str) -> None:
    """Refuses code that a run's folder names, unless this user has trained with it.

    An environment that is a plain module:Name needs no such note, if it is neither in the folder nor Python's own.
    """
    if ":" not in reference or is_robot(reference) or has_trained_with(reference, arguments):
        return
    if option == "--agent" or arguments or not _is_ordinary_module(reference, folder):
        given = option + (" and --env-args" if arguments else "")
        raise UserError(f"the run's config.json asks to run {reference}. If you trust that code, pass it as {given}.")


def _is_ordinary_module(reference: str, folder: Path) -> bool:
    module, _, attribute = reference.partition(":")
    parts = module.split(".")
    if is_file(reference) or not all(part.isidentifier() for part in parts):
        return False
    places = (Path.cwd().joinpath(*parts[:count]).resolve() for count in range(1, len(parts) + 1))
    is_pythons = sys.stdlib_module_names & {parts[0], *attribute.split(".")[:-1]}
    return not is_pythons and not any(place.is_relative_to(folder.resolve()) for place in places)


def _mark(reference: str, arguments: str | None) -> Path:
    """A module's name can mean another file in another working folder, so that is part of what was trusted."""
    root = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    package = reference.partition(":")[0].partition(".")[0]
    is_local = not is_file(reference) and any(map(os.path.exists, (package, f"{package}.py")))
    return root / "jaxgcrl-srl" / "trusted" / _digest(absolute(reference), arguments, Path.cwd() if is_local else "")


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
