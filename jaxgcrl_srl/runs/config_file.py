"""Reads the file of `--config`: a run's config.json, or JSON, TOML or YAML with the flags' names."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from ..errors import UserError
from ..text_files import decoded
from .fields import canonical
from .folder import RunFolder
from .migrations import Config

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read_config_file(name: str) -> Config:
    """A run's settings come back migrated, with their `format_version`."""
    path = Path(name).expanduser()
    path = path / "config.json" if path.is_dir() else path
    try:
        text = decoded(path.read_bytes())
        parse: Any = {".json": _json, ".toml": tomllib.loads}.get(path.suffix.lower(), _yaml)
        settings = parse(text)
    except OSError as error:
        raise UserError(f"cannot read the config file {path}: {error.strerror}.") from error
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{path} cannot be read: {' '.join(str(error).split())}") from error
    if not isinstance(settings, dict):
        raise UserError(f"{path} holds no settings. Each needs a name and a value, as in `depth = 4` or `depth: 4`.")
    if "format_version" in settings:
        return RunFolder(path.parent).checked_config(settings)
    _once_each((name, None) for key in settings for name in canonical({key: None}))
    return canonical(settings)


def _once_each(pairs: Iterable[tuple[str, Any]]) -> Config:
    """JSON and YAML would keep the last of two values without a word."""
    settings: Config = {}
    for name, value in pairs:
        if name in settings:
            raise UserError(f"the setting {name} is given twice.")
        settings[name] = value
    return settings


def _json(text: str) -> Any:
    return json.loads(text, object_pairs_hook=_once_each)


def _yaml(text: str) -> Any:
    root = yaml.compose(text, yaml.SafeLoader)
    if isinstance(root, yaml.MappingNode):
        _once_each((str(key.value), None) for key, _ in root.value)
    return yaml.safe_load(text)
