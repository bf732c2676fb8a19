"""Reads the file of `--config`: a run's config.json, or JSON, TOML or YAML with the flags' names.

A value means what it would after its flag, so numbers keep their spelling: `exp_name: 1.10` is not 1.1.
"""

import contextlib
import itertools
import json
import sys
from collections.abc import Iterable, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from ..errors import UserError
from ..store.folder import RunFolder
from ..store.migrations import Config
from ..text_files import decoded
from .fields import canonical

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# A few lines of anchors can stand for billions of values.
_MOST_YAML_VALUES = 100_000


def read_config_file(path: Path) -> Config:
    """A run's settings come back migrated, with their `format_version`."""
    try:
        text = decoded(path.read_bytes())
        if path.suffix.lower() == ".json":
            settings = json.loads(text, object_pairs_hook=_once_each, parse_float=Decimal)
        else:
            settings = tomllib.loads(text, parse_float=Decimal) if path.suffix.lower() == ".toml" else _yaml(text)
    except OSError as error:
        raise UserError(f"cannot read the config file {path}: {error.strerror}.") from error
    except (ValueError, yaml.YAMLError, RecursionError) as error:
        raise UserError(f"{path} cannot be read: {' '.join(str(error).split())}") from error
    if not isinstance(settings, dict):
        raise UserError(f"{path} holds no settings. Each needs a name and a value, as in `depth = 4` or `depth: 4`.")
    if "format_version" in settings:
        return RunFolder(path.parent).checked_config(json.loads(json.dumps(settings, default=float)))
    return _once_each(pair for name, value in settings.items() for pair in canonical({name: value}).items())


def _once_each(pairs: Iterable[tuple[str, Any]]) -> Config:
    """JSON and YAML would keep the last of two values without a word."""
    settings: Config = {}
    for name, value in pairs:
        if name in settings:
            raise UserError(f"the setting {name} is given twice.")
        settings[name] = value
    return settings


def _yaml(text: str) -> Any:
    root = yaml.compose(text, yaml.SafeLoader)
    if next(itertools.islice(_nodes(root), _MOST_YAML_VALUES, None), None):
        raise UserError(f"it holds over {_MOST_YAML_VALUES:,} values.")
    if not isinstance(root, yaml.MappingNode):
        return None
    settings = yaml.load(text, _DecimalLoader)
    spelled = _once_each((str(key.value), node) for key, node in root.value)
    return settings | {name: spelled[name].value for name in spelled if isinstance(settings.get(name), int | float)}


def _nodes(node: Any) -> Iterator[Any]:
    yield node
    for part in node.value if isinstance(node, yaml.CollectionNode) else ():
        for child in part if isinstance(part, tuple) else [part]:
            yield from _nodes(child)


class _DecimalLoader(yaml.SafeLoader):
    """YAML 1.1 reads 010 as eight, 1e-3 as text, and 2026-12-25 as a date."""

    def construct_object(self, node: Any, deep: bool = False) -> Any:
        is_plain = isinstance(node, yaml.ScalarNode) and node.style is None
        if not is_plain or node.tag.endswith(("null", "bool")):
            return super().construct_object(node, deep)
        for number in (int, float):
            with contextlib.suppress(ValueError):
                return number(node.value)
        return node.value
