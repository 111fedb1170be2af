"""A Mitsuba scene file as one tree, with every mesh named by its full path.

Sionna hands Mitsuba only the text of a scene. Mitsuba then looks for meshes in the working folder
first, and Sionna never sees the materials of an included file. Resolving the scene here avoids
both, and tells exactly which files a trace or a map depends on.
"""

import copy
import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from mompnet_cli.common.errors import InputError, require

# Blender numbers the copies of a material, as in itu_concrete.001.
_NUMBERED_MATERIAL = re.compile(r"(?:mat-)?itu[_-](.+)\.\d+")
_MOST_FILES_INCLUDED = 1000  # Budget: the XML files of one scene, which ends any loop of includes.


@dataclass(frozen=True)
class SceneXml:
    root: Element
    files: list[Path]  # the XML files and the meshes

    @classmethod
    def read(cls, file: Path) -> "SceneXml":
        reader = _Reader([file.absolute().parent])
        root = reader.expanded(file.absolute())
        for bsdf in root.findall("bsdf") + root.findall(".//shape/bsdf"):
            require(
                "id" in bsdf.attrib,
                f'{file.name} has a <bsdf> without an id. Give each its own, as in id="wall".',
            )
            numbered = _NUMBERED_MATERIAL.fullmatch(bsdf.attrib["id"])
            if numbered and bsdf.find("string[@name='type']") is None:
                bsdf.append(Element("string", name="type", value=numbered[1]))
        for element in root.findall(".//*[@id]"):  # Mitsuba reserves the dot.
            element.set("id", element.attrib["id"].replace(".", "-dot-"))
        return cls(root, reader.files)

    def text(self, origin_m: np.ndarray) -> str:
        """The scene as XML, with its coordinates counted from `origin_m`."""
        root = copy.deepcopy(self.root)
        for shape in root.findall("shape") if origin_m.any() else ():
            placement = shape.find("transform[@name='to_world']")
            if placement is None:
                placement = ElementTree.SubElement(shape, "transform", name="to_world")
            placement.append(Element("translate", value=" ".join(map(str, -origin_m))))
        return ElementTree.tostring(root, "unicode")


@dataclass
class _Reader:
    """Follows Mitsuba's <include>, <path> and <default> elements, in the order of the file."""

    folders: list[Path]  # to look for files in, first to last
    files: list[Path] = field(default_factory=list)
    defaults: dict[str, str] = field(default_factory=dict)
    included: int = 0

    def expanded(self, file: Path, within: tuple[Path, ...] = ()) -> Element:
        self.included += 1
        require(
            file.resolve() not in within and self.included <= _MOST_FILES_INCLUDED,
            f"{file.name} includes itself, or too many files. Check its <include> elements.",
        )
        try:
            root = ElementTree.parse(file).getroot()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(
                f"Cannot read {file.name}: {error}. It must be a Mitsuba XML scene."
            ) from error
        self.files.append(file)
        self._expand(root, (*within, file.resolve()))
        return root

    def _expand(self, parent: Element, within: tuple[Path, ...]) -> None:
        children, here = [], within[-1]
        for element in parent:
            element.attrib = {key: self._filled(text) for key, text in element.attrib.items()}
            name, value = element.get("name", ""), element.get("value", "")
            if element.tag == "transform" and name == "toWorld":  # as before Mitsuba 2
                element.set("name", "to_world")
            if element.tag == "default":
                self.defaults.setdefault(name, value)
            elif element.tag == "path":
                self.folders.insert(0, here.parent / value)
            elif element.tag == "include":
                other = self.expanded(self._found(element.get("filename", ""), here), within)
                children += list(other) if other.tag == "scene" else [other]
            else:
                if name == "filename" and parent.tag == "shape":
                    self.files.append(self._found(value, here))
                    element.set("value", str(self.files[-1]))
                self._expand(element, within)
                children.append(element)
        parent[:] = children

    def _filled(self, text: str) -> str:
        for name in sorted(self.defaults, key=len, reverse=True) if "$" in text else ():
            text = text.replace(f"${name}", self.defaults[name])
        return text

    def _found(self, name: str, xml: Path) -> Path:
        """The working folder comes last. Exporters on Windows may write backslashes."""
        for folder in (*self.folders, xml.parent, Path.cwd()):
            for file in (folder / name, folder / name.replace("\\", "/")):
                if file.is_file():
                    return file
        raise InputError(f"{xml.name} names {name}, which is not in its folder. Copy it there.")
