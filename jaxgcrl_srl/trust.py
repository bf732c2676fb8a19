"""A run's folder must not get code run. It may name only code that this user has trained with, or names again."""

import contextlib
import os
import sys
from pathlib import Path

from .errors import UserError
from .user_code import absolute, digest, is_file, is_robot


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
    return root / "jaxgcrl-srl" / "trusted" / digest(absolute(reference), arguments, Path.cwd() if is_local else "")
