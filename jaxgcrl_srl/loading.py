"""Puts off loading the plug-in until JaxGCRL is imported, which the plug-in then repairs and registers with."""

import importlib
import importlib.abc
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _OnImport(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        # Once `upstream` is there, the import is its own, or comes after it.
        if name != "jaxgcrl" or f"{__package__}.upstream" in sys.modules:
            return None
        specs = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
        if spec := next(filter(None, specs), None):
            spec.loader = self
        return spec

    def exec_module(self, module: ModuleType) -> None:
        """Python takes whatever is in `sys.modules` afterwards, which is the real JaxGCRL."""
        del sys.modules["jaxgcrl"]
        _load()


def load_with_jaxgcrl() -> None:
    if sys.modules.get("jaxgcrl"):
        _load()
    else:
        sys.meta_path.insert(0, _OnImport())


def _load() -> None:
    importlib.import_module(".api", __package__)
