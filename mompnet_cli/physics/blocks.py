"""The hardware's parameters, as named blocks. This is the one place that says what each means.

Simulation, estimation, both optimizers, the Keras model and the files all follow `BLOCKS`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.plugins import blamed, module_of
from mompnet_cli.physics import layouts
from mompnet_cli.physics.manifold import DOUBLE, Manifold, Namespace, Tensor

_DIMENSIONS = {"element": 2, "chain": 2, "entry": 3, "device": 1}  # of the values, for each scope


@dataclass(frozen=True)
class Block:
    """One kind of the hardware's parameters, with a row of values for each device."""

    #: From the response so far, the block's values and `xp` to the response with this block.
    act: Callable[..., Manifold]
    #: What one of its numbers moves: an `element` (one column of M and one row of P), a receive
    #: `chain` (one row of M, or its delay), one `entry` of M, or the whole `device`. The values
    #: are (U, N) for the first two, and else (U, N, N) or (U,). Gauss-Newton relies on this.
    scope: Literal["element", "chain", "entry", "device"]
    ideal: complex  #: The value that does nothing; a float if the block is real.
    unit: str = "1"  #: For the files.
    #: 2 for the subcarriers, and from 3 on for further axes. Without it, either end's antennas.
    axis: int | None = None

    def __post_init__(self) -> None:
        if self.scope not in _DIMENSIONS or (self.axis is not None and self.axis < 2):
            raise ValueError(f"scope must be among {', '.join(_DIMENSIONS)}, and axis at least 2")

    @cached_property
    def plugin(self) -> str | None:
        """The module that it comes from, unless it is one of ours."""
        module = module_of(self.act)
        return None if module == __name__ else module

    def nominal(self, devices: int, elements: int) -> np.ndarray:
        """The ideal values for so many devices and elements."""
        if self.scope == "entry":
            limits.check_matrices(devices, elements)
        return np.full((devices, elements, elements)[: _DIMENSIONS[self.scope]], 1.0 * self.ideal)


def _place(manifold: Manifold, positions: Tensor, _: Namespace) -> Manifold:
    is_line = len(positions.shape) == 2
    return manifold._replace(positions=positions[..., None] if is_line else positions)


def _amplify(manifold: Manifold, gains: Tensor, _: Namespace) -> Manifold:
    return manifold.with_element_gains(gains)


def _couple(manifold: Manifold, coupling: Tensor, _: Namespace) -> Manifold:
    """C has ones on its diagonal, and c between nearest neighbours."""
    limits.check_matrices(coupling.shape[0], len(manifold.design))
    pairs = layouts.neighbours(manifold.design).astype(complex)
    return manifold.mixed(coupling[:, None, None] * pairs + np.eye(len(pairs), dtype=complex))


def _leak(manifold: Manifold, crosstalk: Tensor, _: Namespace) -> Manifold:
    """What each chain takes up from each other element, beyond the paper's coupling."""
    return manifold._replace(mixing=crosstalk + manifold.matrix)


def _delay(manifold: Manifold, delays_ns: Tensor, _: Namespace) -> Manifold:
    return manifold._replace(delays_ns=delays_ns)


def _drift(manifold: Manifold, offset_ppm: Tensor, _: Namespace) -> Manifold:
    """A clock offset ξ moves subcarrier i ≥ 1 by i ξ Δf."""
    design = manifold.positions
    numbers = design.max() - design + 1
    return manifold._replace(positions=-1e-6 * offset_ppm[:, None, None] * numbers + design)


# In the order in which they act on a wave.
BLOCKS = {
    "positions": Block(_place, "element", 0.0, "wavelength"),
    "gains": Block(_amplify, "element", 1 + 0j),
    "coupling": Block(_couple, "device", 0j),
    "crosstalk": Block(_leak, "entry", 0j),
    "delays": Block(_delay, "chain", 0.0, "ns"),
    "frequency_response": Block(_amplify, "element", 1 + 0j, axis=2),
    "clock_offset": Block(_drift, "device", 0.0, "ppm", axis=2),
}


def manifold(design: np.ndarray, values: Mapping[str, Tensor], xp: Namespace = DOUBLE) -> Manifold:
    """M and P of elements designed to stand at `design` (N, C), from some blocks' values."""
    result = Manifold(np.ones((1, len(design)), complex), design[None], design=design)
    for name, block in BLOCKS.items():
        if name in values and block.plugin:
            with blamed(f"The block {name}"):
                result = _checked(name, block.act(result, values[name], xp), design)
        elif name in values:
            result = block.act(result, values[name], xp)
    return result


def _checked(name: str, result: Manifold, design: np.ndarray) -> Manifold:
    count = len(design)
    require(
        isinstance(result, Manifold)
        and tuple(result.mixing.shape[1:]) in [(count,), (count, count)]
        and tuple(result.positions.shape[1:2]) == (count,),
        f"The block {name} must return a response of {count} elements for each device, as "
        "response.with_element_gains(gains) does for gains (devices, elements). Correct it.",
    )
    return result


def require_block(name: str, plugins: Sequence[str]) -> None:
    """Refuse a file's block that is not loaded. The file says that `plugins` had added it."""
    listed = ",".join(plugins) or "ITS_MODULE"
    require(
        name in BLOCKS and (BLOCKS[name].plugin or not plugins),
        f"This run's hardware has the block {name}, which is not one of mompnet's. Add "
        f"plugins=[{listed}], or import that in Python. Files never load code themselves.",
    )


def pack(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """The real numbers of each device, block after block, real parts before imaginary ones."""
    parts = [
        part.reshape(len(value), -1)
        for name, value in values.items()
        for part in ([value.real, value.imag] if is_complex(name) else [value])
    ]
    return np.hstack(parts)


def unpack(vectors: np.ndarray, like: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The inverse of `pack`, for blocks with the names and sizes of `like`."""
    values = {}
    for name, columns in layout(like).items():
        parts = vectors[:, columns].reshape(len(vectors), -1, *like[name].shape[1:])
        values[name] = parts[:, 0] + 1j * parts[:, 1] if is_complex(name) else parts[:, 0].copy()
    return values


def layout(values: Mapping[str, np.ndarray]) -> dict[str, slice]:
    """Where `pack` puts each block."""
    ends = np.cumsum([0, *(v[0].size * (1 + is_complex(name)) for name, v in values.items())])
    return {name: slice(*ends[index : index + 2].tolist()) for index, name in enumerate(values)}


def is_complex(name: str) -> bool:
    return isinstance(BLOCKS[name].ideal, complex)


def split_mixing(matrices: np.ndarray) -> dict[str, np.ndarray]:
    """Whole mixing matrices (U, N, N) as the blocks that hold them."""
    gains = np.einsum("unn->un", matrices).copy()
    return {"gains": gains, "crosstalk": matrices * (1 - np.eye(gains.shape[1]))}
