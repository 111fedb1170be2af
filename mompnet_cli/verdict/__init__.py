"""Checks of a result against the data that it came from. None needs ground truth."""

import numpy as np

from mompnet_cli.doubts import Doubt
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.links import Site
from mompnet_cli.verdict import array, delays, fits
from mompnet_cli.verdict.heights import wrong_layout
from mompnet_cli.verdict.sample import Sample
from mompnet_cli.verdict.units import implausible_units


def examine(
    sample: Sample,
    unseen_rows: np.ndarray,
    site: Site,
    prior: Prior,
    just_trained: bool = False,
    has_white_noise: bool = True,
) -> list[Doubt]:
    """The doubts about a whole data set. `goodness.judge` has those about single observations."""
    system = sample.data.system
    doubts = [*implausible_units(system), array.grating_lobes(system, prior)]
    if order := fits.subcarrier_order(sample):  # It would trip most other checks.
        return [doubt for doubt in (*doubts, order) if doubt]
    hardware = array.plane_waves(sample, unseen_rows) or array.credibility(sample.model)
    if has_white_noise:  # Otherwise the advice of these two would fit the noise, and do harm.
        doubts += [fits.stated_noise(sample) or fits.unexplained_signal(sample)]
    doubts += [hardware]
    doubts += [
        delays.conjugated(sample)
        or (None if hardware and hardware.effect else wrong_layout(sample, site, prior))
        or delays.timing(sample, site, prior)
    ]
    doubts += [array.directions(sample) if just_trained else None]
    return [doubt for doubt in doubts if doubt]
