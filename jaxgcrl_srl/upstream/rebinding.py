"""Runs a library's own function with one of its module-level names swapped."""

import types
from collections.abc import Callable
from typing import Any


def rebound(function: Callable[..., Any], **replacements: Any) -> Callable[..., Any]:
    """A twin of `function` that sees `replacements` in place of those globals of its module.

    This changes one step of JaxGCRL's or Brax's code where they offer no hook. Their code is not copied, and every
    other caller of it is left alone.
    """
    missing = sorted(set(replacements) - _names_used(function.__code__))
    if missing:
        raise RuntimeError(f"this version of {function.__module__}.{function.__name__} does not use {missing}")
    namespace = {**function.__globals__, **replacements}
    twin = types.FunctionType(
        function.__code__, namespace, function.__name__, function.__defaults__, function.__closure__
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def _names_used(code: types.CodeType) -> set[str]:
    inner = (_names_used(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return set(code.co_names).union(*inner)
