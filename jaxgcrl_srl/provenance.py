"""Checksums of the user's files. They tell of an edit where `envs/identity.py` cannot, as in an agent."""

import hashlib
import inspect
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

Checksums = dict[str, str]
"""By role and file name, as in "env puck.py". A run that was resumed after an edit has each version, joined by +."""

_NOT_THE_USERS = {"brax", "flax", "jax", "jaxlib", "mujoco", "numpy", "jaxgcrl_srl", *sys.stdlib_module_names}


def checksums(role: str, definitions: Iterable[Any]) -> Checksums:
    """Of the files that define these functions and classes, and the classes' bases."""
    found: Checksums = {}
    files: dict[str, Path] = {}
    for part in filter(_is_users, (part for own in definitions for part in getattr(own, "__mro__", [own]))):
        try:
            file = Path(inspect.getfile(part))
            if not (part.__module__.startswith("jaxgcrl.") and "site-packages" in file.parts):
                name = file.name if files.setdefault(file.name, file) == file else f"{file.parent.name}/{file.name}"
                found[f"{role} {name}"] = _checksum(file.read_bytes())
        except (TypeError, OSError):
            # It was defined in a notebook.
            codes = (getattr(each, "__code__", None) for each in (part, *getattr(part, "__dict__", {}).values()))
            found[f"{role} {getattr(part, '__name__', '')}()"] = _checksum(repr([*map(_contents, codes)]).encode())
    return found


def edited(stored: Checksums, now: Checksums) -> list[str]:
    """The files that are not as the run last saw them."""
    return [name for name in now if stored.get(name, now[name]).rpartition("+")[2] != now[name]]


def _contents(code: Any) -> Any:
    """Without the cell's name and the lines' numbers."""
    return (code.co_code, code.co_names, [*map(_contents, code.co_consts)]) if inspect.iscode(code) else code


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _is_users(definition: Any) -> bool:
    module = str(getattr(definition, "__module__", "builtins"))
    return module == "__main__" or module.partition(".")[0] not in _NOT_THE_USERS
