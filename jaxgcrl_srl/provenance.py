"""What a run was made of: checksums of the user's files, and fingerprints of the objects that were passed to it."""

import contextlib
import functools
import hashlib
import inspect
import sys
import types
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

Checksums = dict[str, str]
"""By role and file name, as in "env puck.py". A run that was resumed after an edit has each version, joined by +."""

_NOT_THE_USERS = {"brax", "flax", "jax", "jaxlib", "mujoco", "numpy", "jaxgcrl_srl", *sys.stdlib_module_names}
# We set these on an environment ourselves.
OUR_MARKS = ("resets_itself", "keeps_braxs_step", "braxs_class", "made_by", "_unserved", "_fast")


def checksums(role: str, definitions: Iterable[Any]) -> Checksums:
    """Of the files that define these functions and classes, and the classes' bases."""
    found = {}
    for part in filter(_is_users, (part for own in definitions for part in getattr(own, "__mro__", [own]))):
        try:
            file = Path(inspect.getfile(part))
            if not (part.__module__.startswith("jaxgcrl.") and "site-packages" in file.parts):
                found[f"{role} {file.name}"] = hashlib.sha256(file.read_bytes()).hexdigest()[:16]
        except (TypeError, OSError):
            # It was defined in a notebook.
            found[f"{role} {part.__name__}"] = fingerprint(part)
    return found


def edited(stored: Checksums, now: Checksums) -> list[str]:
    """The files that are not as the run last saw them."""
    return [name for name in now if stored.get(name, now[name]).rpartition("+")[2] != now[name]]


def fingerprint(value: Any) -> str:
    """Equal for objects that hold equal data and code, in any process."""
    return hashlib.sha256(repr(_contents(value, ())).encode()).hexdigest()[:12]


def _contents(value: Any, within: tuple[int, ...]) -> Any:
    def inner(parts: Iterable[Any]) -> list[Any]:
        return [] if id(value) in within else [_contents(part, (*within, id(value))) for part in parts]

    if value is None or isinstance(value, int | float | str | bytes | Path):
        return value
    if isinstance(value, Mapping | set | frozenset):
        return sorted(map(repr, inner(value.items() if isinstance(value, Mapping) else value)))
    if isinstance(value, list | tuple):
        return inner(value)
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, inner(value.co_consts)
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if isinstance(value, type | types.FunctionType | types.ModuleType):
        return value.__name__, inner(_definition(value) if _is_users(value) else ())
    if hasattr(type(value), "__array__"):
        with contextlib.suppress(TypeError):
            return np.shape(value), hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    attributes = {name: part for name, part in getattr(value, "__dict__", {}).items() if name not in OUR_MARKS}
    function = getattr(value, "__func__", None) or getattr(value, "fget", None)
    return type(value).__name__, inner([attributes, function, value.__self__ if inspect.ismethod(value) else None])


def _definition(value: Any) -> list[Any]:
    if isinstance(value, type):
        own = {name: part for name, part in vars(value).items() if name == "__init__" or not name.startswith("__")}
        return [*value.__bases__, own]
    # A class in a file is left to that file's checksum, so that an edit is reported and stops no run from resuming.
    used = [
        *(cell.cell_contents for cell in value.__closure__ or ()),
        *map(value.__globals__.get, _names(value.__code__)),
    ]
    parts = [part.__name__ if isinstance(part, type) else part for part in used]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, *parts]


def _names(code: types.CodeType) -> list[str]:
    nested = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return [*code.co_names, *(name for names in nested for name in names)]


def _is_users(definition: Any) -> bool:
    module = str(getattr(definition, "__module__", "builtins"))
    return module == "__main__" or module.partition(".")[0] not in _NOT_THE_USERS
