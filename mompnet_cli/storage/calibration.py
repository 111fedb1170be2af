"""A calibration for spreadsheets and MATLAB."""

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics import layouts
from mompnet_cli.physics.blocks import BLOCKS
from mompnet_cli.physics.hardware import BS, DELAY, MS, Aperture
from mompnet_cli.storage.atomic import write_bytes
from mompnet_cli.storage.tables import write_csv


def write_calibration_csv(path: Path, model: Calibration) -> None:
    """One row for each antenna. A label follows "MS ", which keeps 007 or 1-2 as it is."""
    hardware, system = model.hardware, model.system
    arrays = [("BS", BS, hardware.bs, 0)]
    arrays += [(f"MS {label}", MS, hardware.ms, user) for user, label in enumerate(model.labels)]
    header = "array antenna gain_magnitude gain_phase_deg position_wavelengths position_m "
    header += "coupling_magnitude coupling_phase_deg clock_offset_ppm"
    laid_out = system.bs_layout is not None or system.ms_layout is not None
    header += " x_wavelengths y_wavelengths z_wavelengths" * laid_out
    # Any other block with one number for an antenna or a device gets a column, or two if complex.
    more = {n: v for n, v in {**hardware.bs.more, **hardware.ms.more}.items() if v.ndim <= 2}
    for name, values in more.items():
        unit = "" if BLOCKS[name].unit == "1" else f"_{BLOCKS[name].unit}"
        endings = ["_magnitude", "_phase_deg"] if np.iscomplexobj(values) else [unit]
        header += "".join(f" {name}{ending}" for ending in endings)

    def others(array: Aperture, device: int, antenna: int) -> Iterator[float]:
        for name in more:
            values = array.more.get(name, BLOCKS[name].nominal(1, 1))
            value = np.broadcast_to(values.T, (array.elements, array.devices))[antenna, device]
            yield from _polar(value) if np.iscomplexobj(value) else [float(value)]

    couplings = [_to_the_next(array) for array in (hardware.bs, hardware.ms)]
    rows = [
        [name, antenna, *_polar(gain), point[0], point[0] * system.wavelength_m,
         *_polar(couplings[axis][device, antenna]), hardware.clock_offset_ppm,
         *(point @ system.array_axes[axis]).tolist() * laid_out, *others(array, device, antenna)]
        for name, axis, array, device in arrays
        for antenna, (gain, point) in enumerate(
            zip(array.gains[device], array.points[device].tolist(), strict=True)
        )
    ]  # fmt: skip
    write_csv(path, header.split(), rows)


def _to_the_next(array: Aperture) -> np.ndarray:
    """The paper's coupling or, with crosstalk, each antenna's to its nearest neighbour. (U, N)"""
    if "crosstalk" not in array.more:
        return np.broadcast_to(array.coupling[:, None], array.gains.shape)
    nearest = layouts.nearest(array.manifold().design, 2)[0][:, -1]
    return array.coupling_matrix()[:, np.arange(array.elements), nearest]


def _polar(value: complex) -> tuple[float, float]:
    return float(abs(value)), float(np.angle(value, deg=True))


def write_calibration_mat(path: Path, model: Calibration) -> None:
    """With each array's whole M, so that a(θ) = M exp(j2π P θ) can be formed from it alone."""
    from scipy.io import savemat

    hardware, system, image = model.hardware, model.system, io.BytesIO()
    manifolds = system.manifolds(hardware.blocks)
    variables: dict[str, object] = {
        **hardware.more,
        "users": np.array(model.labels, dtype=object)[:, None],
        "carrier_hz": float(system.carrier_hz),
        "clock_offset_ppm": hardware.clock_offset_ppm,
        "anchors": float(model.anchor_count),
        "frequencies_hz": system.frequencies_hz,
        "frequency_response": manifolds[DELAY].mixing,
    }
    for name, axis, array in [("bs", BS, hardware.bs), ("ms", MS, hardware.ms)]:
        variables[f"{name}_gains"] = array.gains
        variables[f"{name}_positions_m"] = array.positions * system.wavelength_m
        variables[f"{name}_coupling"] = array.coupling[:, None]
        variables[f"{name}_axes"] = system.array_axes[axis]
        variables[f"{name}_mixing"] = manifolds[axis].matrix
        variables |= {f"{name}_{block}": values for block, values in array.more.items()}
    savemat(image, variables, do_compression=True)
    write_bytes(path, image.getvalue())
