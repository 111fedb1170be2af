"""A calibration on other subcarriers than it was learned on.

The hardware is the same, but two of its blocks are stored in terms of the subcarriers. The filter
has a value for each, and a chain's delay turns the phase about their middle.
"""

from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.common.wording import some
from mompnet_cli.physics.blocks import BLOCKS
from mompnet_cli.physics.hardware import Aperture
from mompnet_cli.physics.system import System


def on_pilots(model: Calibration, system: System) -> Calibration:
    """The `model` for data of this `system`, with a notice if that lies outside its band."""
    model.check_fits(system)
    hardware, known = model.hardware, model.system
    ours, theirs = known.frequencies_hz, system.frequencies_hz
    delayed = [array for array in (hardware.bs, hardware.ms) if "delays" in array.more]
    if not (hardware.more or delayed) or (
        ours.shape == theirs.shape and np.allclose(ours, theirs, 0, 1e-3 * system.pilot_spacing_hz)
    ):
        return model
    changed = [*hardware.more, *(name for array in delayed for name in array.more)]
    own = [name for name in changed if BLOCKS[name].plugin]
    require(
        not own,
        f"The model's block {some(own)} is your own, so the model holds only for its own "
        "subcarriers. Give the data on those, with NaN for any that it lacks, or train on it.",
    )
    bs, ms = (_turned(each, theirs.mean() - ours.mean()) for each in (hardware.bs, hardware.ms))
    more = {name: _interpolated(values, ours, theirs) for name, values in hardware.more.items()}
    moved = replace(hardware, bs=bs, ms=ms, more=more)
    outside = _outside(ours[known.observed], theirs[system.observed], known.pilot_spacing_hz)
    # The optimizer's state and the snapshots are in terms of the old subcarriers too.
    model = replace(model, optimizer={}, snapshots={}, doubts=(*model.doubts, *outside))
    return replace(model, system=system, hardware=moved)


def _turned(array: Aperture, shift_hz: float) -> Aperture:
    """With each chain's phase as it is so far from the middle of the calibrated band."""
    if "delays" not in array.more:
        return array
    return array.with_chain_gains(np.exp(-2e-9j * np.pi * shift_hz * array.more["delays"]))


def _interpolated(values: np.ndarray, known_hz: np.ndarray, wanted_hz: np.ndarray) -> np.ndarray:
    """Beyond each end of the band the values go straight on for one step, and then stay."""
    from scipy.interpolate import CubicSpline

    order = np.argsort(known_hz)
    known_hz = np.pad(known_hz[order], 1, "reflect", reflect_type="odd")
    values = np.pad(values[:, order], [(0, 0), (1, 1)], "reflect", reflect_type="odd")
    return CubicSpline(known_hz, values, axis=1)(wanted_hz.clip(known_hz[0], known_hz[-1]))


def _outside(known_hz: np.ndarray, wanted_hz: np.ndarray, margin_hz: float) -> list[Notice]:
    lowest, highest = known_hz.min(), known_hz.max()
    count = np.sum((wanted_hz < lowest - margin_hz) | (wanted_hz > highest + margin_hz))
    message = (
        f"{count} of the {len(wanted_hz)} pilots lie outside the calibrated band, which runs from "
        f"{lowest / 1e6:.1f} to {highest / 1e6:.1f} MHz. There the cables are taken to be pure "
        "delays, and the filter to stay as it is at the band's edge. For the best channels, train "
        "on this band."
    )
    return [Notice("band", message, Effect.WEAKENS)] if count else []
