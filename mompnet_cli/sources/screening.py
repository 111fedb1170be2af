"""One pass over imported observations, to find what in them is no measurement."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.common.rows import concatenate
from mompnet_cli.common.wording import some
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.outputs import is_observed, present, zero_filled
from mompnet_cli.sources.layout import Tensor

_MAGNITUDES = (1e-30, 1e30)  # Rounding: what single precision holds, with room to compute.
# Chosen: fading averages out over antennas and observations, so no pilot's mean power is this far
# from the others'.
_LOUD, _QUIET, _ENOUGH_TO_AVERAGE = 10, 0.01, 32
# Chosen: zeros form a pattern if so many times as many lie in whole lines as outside them.
_PATTERN = 10
_SAMPLE_VALUES = 2**22  # Budget: the most values in a sample of observations.


@dataclass(frozen=True)
class Screened:
    """Observations with zeros for antennas and subcarriers that they lack, and NaN for holes."""

    tensor: Tensor
    unused: list[np.ndarray]  # the indices left out along each of `AXES`
    powers: np.ndarray  # (n,) the mean of |y|² over the rest
    has_gaps: np.ndarray  # (n,) whether any of the rest is missing
    has_holes: np.ndarray  # (n,) whether that is more than whole antennas and subcarriers

    def sample(self, most: int) -> np.ndarray:
        """Some observations that are not empty, spread over all. If all are empty, the first."""
        rows, size = np.flatnonzero(self.powers), math.prod(self.tensor.shape[1:])
        rows = rows if len(rows) else np.zeros(1, int)
        count = min(len(rows), most, max(_SAMPLE_VALUES // size, 1))
        return self[rows[np.linspace(0, len(rows) - 1, count).astype(int)]]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        values = _without(self.tensor[rows], self.unused)
        values[self.powers[rows] == 0] = 0
        if self.has_holes[rows].any():
            return _marked(values)[0]
        return zero_filled(values) if self.has_gaps[rows].any() else values


def screen(
    tensor: Tensor,
    batches: list[np.ndarray],
    pilots: np.ndarray | bool,
    behind_beams: Sequence[bool],
    notify: Callable[[str], None],
) -> Screened:
    """`pilots` marks the subcarriers that the user wants kept."""
    shape = tensor.shape[1:]
    observed, observers = np.zeros(shape, bool), np.zeros(shape[2])
    spectrum, varies, reference = np.zeros(shape[2]), np.zeros(shape[2], bool), None
    for rows in batches:
        values = tensor.exact(rows[0], rows[-1] + 1)
        finite = np.isfinite(values)
        values = values if finite.all() else np.where(finite, values, 0)
        sizes = np.abs(values)
        peaks = _checked_peaks(sizes, rows)
        observed |= sizes.any(axis=0)
        sizes /= np.where(peaks > 0, peaks, 1)[:, None, None, None]
        spectra = np.einsum("nbms,nbms->ns", sizes, sizes)
        spectrum, observers = spectrum + spectra.sum(axis=0), observers + (spectra > 0).sum(axis=0)
        if peaks.any():
            reference = values[peaks.argmax()] if reference is None else reference
            varies |= (values != reference).any(axis=(1, 2))[peaks > 0].any(axis=0)

    if (pilots & observed.any(axis=(0, 1))).sum() < min(shape[2], 2):  # They show no delay.
        count, nothing = tensor.shape[0], [np.zeros(0, int)] * len(shape)
        none = np.zeros(count, bool)
        return Screened(tensor, nothing, powers=np.zeros(count), has_gaps=none, has_holes=none)
    used = [np.asarray(observed.any(axis=others)) for others in [(1, 2), (0, 2), (0, 1)]]
    silent, used[2] = pilots & ~used[2], pilots & used[2]
    for name, alive, are_beams in zip(("BS", "MS"), used, behind_beams, strict=False):
        if not alive.all():
            notify(
                f"{name} {'beam' if are_beams else 'antenna'} {some(np.flatnonzero(~alive))} (from "
                "0): NaN or zero throughout, so left out of the fit."
                + ("" if are_beams else " The estimate fills it in as designed, uncalibrated.")
            )
    if silent.any():
        notify(
            f"{silent.sum()} subcarriers are NaN or zero throughout. They are left out of the "
            "fit, and the estimate fills them in."
        )
    samples = np.median(observers[used[2]]) * shape[0] * shape[1]
    idle = used[2] & _idle(spectrum / np.maximum(observers, 1), varies, used[2], samples)
    if idle.any():
        notify(
            f"Subcarrier {some(np.flatnonzero(idle))} (from 0): constant, or far from the others "
            "in power, as null and guard subcarriers are. They are left out of the fit, and the "
            "estimate fills them in."
        )
        used[2] &= ~idle

    unused, size = [np.flatnonzero(~kept) for kept in used], math.prod(map(np.count_nonzero, used))

    def measure(rows: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each row's mean power, its observed values, its holes, and whether zeros are holes."""
        values = _without(tensor[rows], unused)
        known, counts = zero_filled(values), is_observed(values).sum(axis=(1, 2, 3))
        spanned = counts
        if (counts < size).any():
            spanned = math.prod(each.sum(axis=1) for each in present(known))
        has_holes = (counts > 0) & (counts < spanned)
        has_pattern = _marked(values)[1] if has_holes.any() else has_holes
        return energy(known) / np.maximum(counts, 1), counts, has_holes, has_pattern

    powers, counts, has_holes, has_pattern = concatenate(map(measure, batches))
    if has_pattern.any():
        notify(
            f"In {has_pattern.sum()} observations, zeros form a pattern, as if each port had its "
            "own comb. They are taken as not observed. NaN says that without a notice."
        )
    if not powers.all():
        notify(
            f"{(powers == 0).sum()} observations are NaN or zero throughout, and their estimates "
            "are zero."
        )
    return Screened(
        tensor, unused, powers, has_gaps=(counts < size) & (powers > 0), has_holes=has_holes
    )


def _without(values: np.ndarray, unused: Sequence[np.ndarray]) -> np.ndarray:
    for axis, indices in enumerate(unused, start=1):
        np.moveaxis(values, axis, 0)[indices] = 0
    return values


def _marked(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`values` as `Screened` gives them, and which rows have zeros that are taken for holes.

    Quantized data has zeros here and there. Zeros that were not observed fill whole lines along an
    axis, such as all BS antennas for one port and one subcarrier.
    """
    known, dims = zero_filled(values), (1, 2, 3)
    is_zero = known == 0
    has = [~is_zero.all(axis=tuple({*dims} - {dim}), keepdims=True) for dim in dims]
    is_inside, in_lines = has[0] & has[1] & has[2], np.zeros_like(is_zero)
    for dim, own in zip(dims, has, strict=True):
        in_lines |= is_zero.all(axis=dim, keepdims=True) & (own.sum(axis=dim, keepdims=True) > 1)
    zeros = is_inside & (values == 0)
    lined, loose = (np.sum(zeros & each, axis=dims) for each in (in_lines, ~in_lines))
    has_pattern = lined > _PATTERN * (loose + 1)
    holes = (is_inside & is_zero & ~zeros) | (zeros & in_lines & has_pattern[:, None, None, None])
    return np.where(holes, np.nan, known), has_pattern


def _checked_peaks(sizes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    peaks = sizes.max(axis=(1, 2, 3))
    extreme = (peaks > _MAGNITUDES[1]) | ((peaks > 0) & (peaks < _MAGNITUDES[0]))
    require(
        not extreme.any(),
        f"Observation {rows[extreme.argmax()]} peaks at {peaks[extreme.argmax()]:.1e}, outside "
        f"{_MAGNITUDES[0]:g} to {_MAGNITUDES[1]:g}. Scale the data.",
    )
    return peaks


def _idle(
    spectrum: np.ndarray, varies: np.ndarray, observed: np.ndarray, samples: float
) -> np.ndarray:
    """Subcarriers that carry no pilot. Most are taken to carry one."""
    typical = np.median(spectrum[observed])
    is_loud = spectrum > _LOUD * typical
    # What rises smoothly from the others belongs to the channel.
    is_loud &= (
        spectrum[is_loud].min(initial=np.inf) > _LOUD**0.5 * spectrum[observed & ~is_loud].max()
    )
    strange = is_loud | (spectrum < _QUIET * typical)
    idle = (~varies & varies.any()) | (strange & (samples >= _ENOUGH_TO_AVERAGE))
    return idle & ((observed & ~idle).sum() > observed.sum() / 2)
