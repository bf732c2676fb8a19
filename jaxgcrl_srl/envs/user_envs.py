"""Finds the user's own environments: registered in Python, offered by an installed package, or as module:Class."""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from brax.envs import Env

from ..errors import UserError, describe, unknown_name

ENTRY_POINT_GROUP = "jaxgcrl_srl.envs"
REGISTERED: dict[str, Callable[..., Env]] = {}


def names() -> set[str]:
    return set(REGISTERED) | entry_points(group=ENTRY_POINT_GROUP).names


def find(name: str) -> Callable[..., Env] | None:
    if name in REGISTERED:
        return REGISTERED[name]
    if ":" in name:
        return _load(name)
    offered = entry_points(group=ENTRY_POINT_GROUP, name=name)
    return _load(next(iter(offered)).value) if offered else None


def build(name: str, factory: Callable[..., Env], backend: str | None) -> Env:
    options = {"backend": backend} if backend else {}
    try:
        inspect.signature(factory).bind(**options)
    except TypeError as error:
        how = "with --backend" if backend else "without arguments"
        raise UserError(f"{name} cannot be built {how}: {error}.") from error
    try:
        return factory(**options)
    except Exception as error:
        raise UserError(f"building {name} failed: {describe(error)}") from error


def _load(reference: str) -> Any:
    module_name, _, attribute = reference.partition(":")
    if module_name.endswith(".py") or not all(part.isidentifier() for part in module_name.split(".")):
        raise UserError(f"{reference!r} is not module:Class. For my_module.py in this folder, use my_module:MyEnv.")
    # A console script does not look in the current folder. Last on the path, it cannot shadow an installed package.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise UserError(f"importing {module_name} for {reference} failed: {describe(error)}") from error
    try:
        factory = functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        raise unknown_name(f"name in {module_name}:", attribute, dir(module)) from None
    if not callable(factory):
        raise UserError(f"{reference} must be a class or a function that builds an environment, not an instance.")
    return factory
