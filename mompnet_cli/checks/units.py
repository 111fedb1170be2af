"""Sizes that no radio has, and that are likely in another unit."""

import numpy as np

from mompnet_cli.checks.sample import FEWEST_SUBCARRIERS
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.physics.system import System

_LEAST_CARRIER_HZ, _LEAST_BAND_HZ, _LEAST_SPACING = 1e8, 1.5e5, 0.1  # Chosen: below any radio's.


def implausible_units(system: System) -> list[Notice]:
    band_hz, notices = np.ptp(system.offsets_hz), []
    if system.carrier_hz < _LEAST_CARRIER_HZ or band_hz > system.carrier_hz:
        notices.append(
            f"A carrier of {system.carrier_hz:g} Hz with a band of {band_hz:g} Hz is unlikely. "
            "Give frequencies_hz in hertz; if they are offsets, import them with carrier_hz=."
        )
    elif system.shape[2] >= FEWEST_SUBCARRIERS and band_hz < _LEAST_BAND_HZ:
        notices.append(
            f"The subcarriers span only {band_hz:g} Hz. Give frequencies_hz, or "
            "system.pilot_spacing_hz, in hertz and not as indices or in another unit."
        )
    for end, spacing, antennas in zip(
        ("bs", "ms"), (system.bs_spacing, system.ms_spacing), system.shape, strict=False
    ):
        if spacing < _LEAST_SPACING and antennas > 1:
            notices.append(
                f"system.{end}_spacing={spacing:g} is unlikely: it counts wavelengths. As metres, "
                f"it would be {spacing / system.wavelength_m:.3g}."
            )
    effect = Effect.WITHHOLDS if band_hz < _LEAST_BAND_HZ else Effect.WEAKENS
    return [Notice("units", message, effect) for message in notices]
