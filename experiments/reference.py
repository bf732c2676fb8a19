"""Writes docs/reference.md, and the version in CITATION.cff, from the source. A test fails if they are out of date.

python experiments/reference.py
"""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxgcrl_srl
from jaxgcrl_srl import SRL, ChronoSRL, ScaledCRL, survival
from jaxgcrl_srl.cli.compare import Compare
from jaxgcrl_srl.cli.envs import Envs
from jaxgcrl_srl.cli.eval import Eval
from jaxgcrl_srl.cli.render import Render
from jaxgcrl_srl.cli.report import Report
from jaxgcrl_srl.errors import flag
from jaxgcrl_srl.settings.fields import Field, fields_of
from jaxgcrl_srl.settings.run import Choice, RunSettings

PAGE = Path(__file__).parents[1] / "docs" / "reference.md"
CITATION = PAGE.parents[1] / "CITATION.cff"
_INTRODUCTION = """# Reference

Made from the source by `experiments/reference.py`. Defaults are those of `paper`. JaxGCRL's own agents have its flags,
which `jaxgcrl crl --help` lists. `jaxgcrl doctor` takes the flags of `train`."""


def _leaves(*kinds: Any) -> dict[str, Field]:
    leaves: dict[str, Field] = {}
    for name, field in (item for kind in kinds for item in fields_of(kind).items()):
        leaves |= _leaves(field.kind) if dataclasses.is_dataclass(field.kind) else {name: field}
    return leaves


def _table(title: str, fields: dict[str, Field]) -> str:
    rows = [f"## {title}\n", "| flag | default | meaning |", "|---|---|---|"]
    for name, field in fields.items():
        default = "required" if field.default is dataclasses.MISSING else f"`{field.default}`"
        rows.append(f"| `{name.upper() if name in ('run', 'folder') else flag(name)}` | {default} | {field.help} |")
    return "\n".join(rows)


def _sections() -> Iterator[str]:
    yield _INTRODUCTION
    yield _table("train", _leaves(Choice, RunSettings))
    yield _table("train --agent srl", _leaves(SRL))
    for name, agent in (("chrono_srl", ChronoSRL), ("scaled_crl", ScaledCRL)):
        own = {key: field for key, field in _leaves(agent).items() if getattr(SRL, key, ...) != field.default}
        lacking = ", ".join(f"`{flag(key)}`" for key in _leaves(SRL) if key not in _leaves(agent))
        yield _table(f"train --agent {name}", own) + f"\n\nThe rest are as for `srl`, without {lacking}."
    for command in (Eval, Render, Compare, Report, Envs):
        yield _table(command.__name__.lower(), _leaves(command))
    yield "\n".join(_python())


def _python() -> Iterator[str]:
    yield "## Python\n\n`help(name)` has the arguments, and in `survival` each equation and a worked example.\n"
    yield "| name | what it is |\n|---|---|"
    for module in (jaxgcrl_srl, survival):
        for name in module.__all__:
            found = getattr(module, name)
            call = "" if isinstance(found, type) else f"({', '.join(inspect.signature(found).parameters)})"
            about = " ".join((inspect.getdoc(found) or "").partition("\n\n")[0].split())
            yield f"| `{module.__name__}.{name}{call}` | {about.replace('|', '&#124;')} |"


def page() -> str:
    return "\n\n".join(_sections()) + "\n"


def citation() -> str:
    return re.sub(r"(?m)^version: .*", f"version: {jaxgcrl_srl.__version__}", CITATION.read_text(encoding="utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    CITATION.write_text(citation(), encoding="utf-8")
