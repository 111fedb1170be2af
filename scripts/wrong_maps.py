"""Copies of a Sionna scene with the faults of a real map."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

OTHER_MATERIALS = {
    "marble": "concrete",
    "concrete": "brick",
    "brick": "glass",
    "glass": "wood",
    "wood": "marble",
    "metal": "concrete",
}
FAULTS = {
    "buildings moved by 0.1 m": {"moved_m": 0.1},
    "buildings moved by 0.5 m": {"moved_m": 0.5},
    "a tenth of them missing": {"missing": 0.1},
    "other materials": {"materials": True},
    "0.5 m, missing and materials": {"moved_m": 0.5, "missing": 0.1, "materials": True},
}


def write_wrong_map(scene: Path, target: Path, seed=0, moved_m=0.0, missing=0.0, materials=False):
    """Each building, with its roof, is moved by exactly `moved_m` in a direction of its own."""
    tree, rng, buildings = ElementTree.parse(scene), np.random.default_rng(seed), {}
    root = tree.getroot()
    for shape in root.findall("shape"):
        file = shape.find("string[@name='filename']")
        file.set("value", str(scene.parent / file.get("value")))
        name = re.sub(r"-(itu_\w+|wall|roof)$", "", shape.get("id"))
        if not re.search("plane|ground|floor|terrain", name.lower()):
            buildings.setdefault(name, []).append(shape)
    for rank, name in enumerate(rng.permutation(sorted(buildings))):
        shift = moved_m * np.exp(2j * np.pi * rng.random())
        for shape in buildings[name]:
            transform = ElementTree.SubElement(shape, "transform", name="to_world")
            ElementTree.SubElement(transform, "translate", x=str(shift.real), y=str(shift.imag))
            if rank < round(missing * len(buildings)):
                root.remove(shape)
    for kind in root.findall("bsdf/string[@name='type']") * materials:
        kind.set("value", OTHER_MATERIALS[kind.get("value")])
    tree.write(target)
    return target
