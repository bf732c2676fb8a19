"""An MJCF model with all that it includes and loads, in a form that a run can keep."""

import copy
import hashlib
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import mujoco

from ..errors import UserError
from ..text_files import decoded

# For each kind of asset, the compiler's setting that names its folder.
_FOLDERS = {"mesh": "meshdir", "hfield": "meshdir", "skin": "meshdir", "texture": "texturedir"}
# It touches every geom that touches any, and takes nothing of its look from the model's defaults.
_FLOOR = f"""<mujoco>
<asset><texture name="added floor" type="2d" builtin="checker" rgb1="0 0 0" rgb2=".8 .8 .8" width="64" height="64"/>
<material name="added floor" texture="added floor" texuniform="true" texrepeat="2 2" rgba="1 1 1 1"/></asset>
<worldbody><geom type="plane" size="0 0 1" pos="0 0 0" contype="{2**31 - 1}" conaffinity="{2**31 - 1}"
material="added floor" rgba=".5 .5 .5 1"/></worldbody></mujoco>"""
# MuJoCo's own values. A geom that does not give them takes the model's defaults, which are meant for the robot.
_PLAIN_GEOM = {"euler": "0 0 0", "condim": "3", "friction": "1 0.005 0.0001", "solref": "0.02 1", "solmix": "1"}
_PLAIN_GEOM |= {"solimp": "0.9 0.95 0.001 0.5 2", "margin": "0", "gap": "0", "priority": "0", "group": "0"}


@dataclass(frozen=True)
class RobotFile:
    """One document with no includes, whose assets lie beside it, each named by its contents."""

    document: Element
    assets: dict[str, bytes]

    @classmethod
    def read(cls, path: Path) -> "RobotFile":
        document = _with_includes(path, path.parent, ())
        if document.tag != "mujoco":
            raise UserError(f"{path} is not MJCF: it begins with <{document.tag}>, not <mujoco>. Convert it first.")
        return cls(document, _gathered_assets(document, path.parent))

    @property
    def checksum(self) -> str:
        return _checksum(ElementTree.canonicalize(ElementTree.tostring(self.document), strip_text=True).encode())

    def files(self, name: str) -> dict[str, bytes]:
        """In one folder these are the model again, with the same checksum."""
        return self.assets | {name: ElementTree.tostring(self.document, "utf-8")}

    def with_floor(self, takes_defaults: bool) -> "RobotFile":
        document, floor = copy.deepcopy(self.document), ElementTree.fromstring(_FLOOR)
        next(floor.iter("geom")).attrib |= {} if takes_defaults else _PLAIN_GEOM
        document.extend(floor)
        return RobotFile(document, self.assets)

    def compiled(self) -> mujoco.MjModel:
        try:
            return mujoco.MjModel.from_xml_string(ElementTree.tostring(self.document, "unicode"), self.assets)
        except ValueError as error:
            # Its line numbers are those of our document, and not of the user's files.
            reason = re.sub(r",? line \d+", "", " ".join(str(error).split()))
            if "Schema violation" in reason and sys.version_info < (3, 13):
                reason += ". If it is written for a later MuJoCo, install on Python 3.13: see docs/install.md."
            raise UserError(f"MuJoCo {mujoco.__version__} cannot load the model. {reason}") from error


def _with_includes(path: Path, main_folder: Path, within: tuple[Path, ...]) -> Element:
    if path.resolve() in within:
        raise UserError(f"{path} includes itself, directly or through another file.")
    # MuJoCo accepts comments that XML does not, and ignores what follows the model. Published files have both.
    text = re.sub(r"(?s)<!--.*?-->", _line_ends, decoded(_contents(path)))
    try:
        document = ElementTree.fromstring(re.sub(r"(?s)(</mujoco\w*\s*>).*", r"\1", text).strip())
    except ElementTree.ParseError as error:
        raise UserError(f"{path} is not valid XML: {error}.") from error

    def expanded(child: Element) -> list[Element]:
        if child.tag != "include":
            return [child]
        included = _first_found(child.get("file", ""), main_folder, path.parent)
        return list(_with_includes(included, main_folder, (*within, path.resolve())))

    for parent in list(document.iter()):
        if parent.tag in _FOLDERS:
            parent.set("included_from", str(path.parent))
        parent[:] = [element for child in parent for element in expanded(child)]
    return document


def _gathered_assets(document: Element, main_folder: Path) -> dict[str, bytes]:
    """Also renames them in the document."""
    settings, assets = dict[str, str](), {}
    for compiler in document.findall("compiler"):
        names = ("assetdir", "strippath", *_FOLDERS.values())
        settings |= {name: compiler.attrib.pop(name) for name in names if name in compiler.attrib}
    for element in document.iter():
        own_folder = Path(element.attrib.pop("included_from", main_folder))
        for attribute, given in [(name, value) for name, value in element.items() if name.startswith("file") and value]:
            if element.tag not in _FOLDERS:
                raise UserError(f"<{element.tag} file=…> is not supported. Save the model as one file with MuJoCo.")
            file = Path(given.replace("\\", "/"))
            folder = settings.get(_FOLDERS[element.tag], settings.get("assetdir", ""))
            name = file.name if settings.get("strippath") == "true" else str(file)
            content = _contents(_first_found(name, main_folder / folder, own_folder))
            if attribute == "file":
                # The name that MuJoCo would take from the file's.
                element.set("name", element.get("name") or file.stem)
            element.set(attribute, _checksum(content) + file.suffix.lower())
            assets[element.attrib[attribute]] = content
    return assets


def _first_found(name: str, *folders: Path) -> Path:
    """MuJoCo looks beside the main file, and then beside the file that names it."""
    return next((folder / name for folder in folders if (folder / name).is_file()), folders[0] / name)


def _contents(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}.") from error


def _line_ends(comment: re.Match[str]) -> str:
    return "\n" * comment[0].count("\n")


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
