"""The two ways that the package says no, and the checks that most refusals share."""

import difflib
import math
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path


class UserError(ValueError):
    """A mistake of the user's. The message names the cause and the mend; the command exits with status 2."""


class RunError(RuntimeError):
    """A run that cannot go on, through no mistake in how it was asked for. The command exits with status 1."""


def flag(setting: str) -> str:
    return "--" + setting.replace("_", "-")


def unknown_name(kind: str, name: str, known: Iterable[str], hint: str = "") -> UserError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    nearest = difflib.get_close_matches(name, list(known), n=1, cutoff=0.4)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return UserError(f"unknown {kind} {name!r}.{guess} {hint}".strip())


def require_range(settings: object, names: str, low: float, high: float = math.inf, *, strict: bool = False) -> None:
    """Refuses any of the space-separated settings that is NaN, infinite or outside the range. None passes."""
    for name in names.split():
        value = getattr(settings, name)
        if value is None or (math.isfinite(value) and (low < value < high if strict else low <= value <= high)):
            continue
        above, below = ("above", "below") if strict else ("at least", "at most")
        limits = f"{above} {low}" + (f" and {below} {high}" if math.isfinite(high) else "")
        raise UserError(f"{flag(name)} must be a finite number {limits}, not {value}.")


def describe(error: BaseException) -> str:
    """An exception from the user's own code in one line, with the place in that code."""
    installed = (sysconfig.get_path("purelib"), sysconfig.get_path("stdlib"), str(Path(__file__).parent), "<")
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(installed)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    first_line = str(error).partition("\n")[0]
    return f"{type(error).__name__}: {first_line}{place}"


def require_order(settings: object, smaller: str, larger: str) -> None:
    low, high = getattr(settings, smaller), getattr(settings, larger)
    if low is not None and high is not None and low > high:
        raise UserError(f"{flag(smaller)} ({low}) cannot be more than {flag(larger)} ({high}). Change one of them.")
