"""Find the observations among a file's variables, and the fields that go with them."""

import re
from collections.abc import Mapping

from mompnet_cli.common.errors import require
from mompnet_cli.sources.arrays import PART_NAMES, Array


def join_parts(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Add one complex array `h` for each pair of like matrices such as `h_real` and `h_imag`."""
    names, joined = {name.lower(): name for name in arrays}, dict(arrays)
    for name, real in arrays.items():
        for first, second in PART_NAMES:
            match = re.fullmatch(rf"(?:(.*?)[_/.]?)({first})|({first})_(.+)", name, re.IGNORECASE)
            if not match or real.kind not in "fiu" or len(real.squeezed) < 2:
                continue
            twin = f"{name[: -len(first)]}{second}" if match[2] else f"{second}_{match[4]}"
            imag = arrays.get(names.get(twin.lower(), ""))
            if imag and imag.shape == real.shape and imag.kind in "fiu":
                bare = f"{name}+{twin}" if _tensors(arrays, "c") else "observations"
                joined.setdefault(match[1] or match[4] or bare, _complex(real, imag))
    return joined


def _complex(real: Array, imag: Array) -> Array:
    return Array(real.shape, "c", lambda index: real.read(index) + 1j * imag.read(index))


def _tensors(arrays: Mapping[str, Array], kinds: str, axes: int = 2) -> list[str]:
    return [n for n, a in arrays.items() if a.kind in kinds and len(a.squeezed) >= axes]


def lookup(arrays: Mapping[str, Array], name: str, beside: str = "") -> str | None:
    """The array called `name` in any letter case: next to `beside`, at the top, or in any group."""
    found = [key for key in arrays if name.lower() in (key.lower(), key.rpartition("/")[2].lower())]
    for group in (beside.rpartition("/")[0], ""):
        if near := [key for key in found if key.rpartition("/")[0] == group]:
            return min(near, key=lambda key: not key.endswith(name))
    require(
        len(found) <= 1, f"{name} could be {' or '.join(found[:4])}. Keep one of them in the file."
    )
    return found[0] if found else None


def find_observations(arrays: Mapping[str, Array], field: str | None) -> str:
    """The name of the observations: as given, `observations`, or the only array that could be."""
    largest = sorted(arrays.items(), key=lambda item: -item[1].size)[:12]
    listing = ", ".join(f"{name} {array.shape}" for name, array in largest if name) or "nothing"
    named = lookup(arrays, field or "observations")
    # A workspace may use the word for a count.
    if named and (field or arrays[named].size > 1 or arrays[named].kind == "O"):
        return named
    require(field is None, f"The file has no array {field}. It holds {listing}.")
    tensors = (
        _tensors(arrays, "c", 3) or _tensors(arrays, "c") or _tensors(arrays, "fiu", 3) or [*arrays]
    )
    if len(tensors) > 1:
        known = [lookup(arrays, name) for name in ("channels", "combiners", "precoders")]
        tensors = [name for name in tensors if name not in known]
    if not (_tensors(arrays, "c") or _tensors(arrays, "fiu", 3)):
        for array in arrays.values():  # One that cannot be read may be the one, and says why.
            if array.kind == "O" and not array.shape:
                array.read()
    require(
        len(tensors) == 1,
        f"Cannot tell which array holds the observations: the file holds {listing}. "
        "Name it with field=NAME.",
    )
    return tensors[0]
