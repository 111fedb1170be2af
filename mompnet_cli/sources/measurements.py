"""Make sense of a user's observations and the fields beside them, or say why not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import require
from mompnet_cli.evaluation.truth import Truth
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import DEFAULT_CARRIER_HZ, System, centred
from mompnet_cli.recovery.noise import NoiseMeter, pool
from mompnet_cli.sources.containers import Array
from mompnet_cli.sources.layout import Tensor, find_observations, join_parts, lookup

_MAGNITUDES = (1e-30, 1e30)  # what single precision holds, with room to compute


@dataclass(frozen=True)
class Assumptions:
    """What is taken for granted where the file is silent."""

    field: str | None = None
    axes: str | Sequence[str] | None = None
    carrier_hz: float | None = None
    pilot_spacing_hz: float = 1.44e6
    bs_spacing: float = 0.5
    ms_spacing: float = 0.5
    memory_mb: int = limits.DEFAULT_MEMORY_MB


@dataclass(frozen=True)
class Measurements:
    data: Observations
    truth: Truth
    bs_position_m: np.ndarray | None


def understand(
    arrays: Mapping[str, Array], assumed: Assumptions, say: Callable[[str], None]
) -> Measurements:
    """Check and describe the arrays. The observations are read in batches and left in place."""
    arrays = join_parts(arrays)
    name = find_observations(arrays, assumed.field)
    tensor = Tensor.of(name, arrays.pop(name), assumed.axes)
    count, bs, ms, subcarriers = tensor.shape
    limits.check_shape(count, (bs, ms, subcarriers))
    batches = split_rows(np.arange(count), limits.batch_rows(tensor.shape[1:], assumed.memory_mb))
    say(f"Observations: {name} {tensor.array.shape}, read as {', '.join(tensor.axes)}")
    say(
        f"Sizes: {count} observations, {bs} BS antennas, {ms} MS antennas, "
        f"{subcarriers} subcarriers"
    )

    frequencies = _numbers(arrays, "frequencies_hz", [(subcarriers,)])
    carrier, offsets = _band(frequencies, subcarriers, assumed, say)
    labels, users = _users(arrays, count)
    say(f"Users: {len(labels)} ({', '.join(labels[:5])}{', ...' if len(labels) > 5 else ''})")
    variances = _numbers(arrays, "noise_variance", [(), (count,)])
    bs_position = _numbers(arrays, "bs_position", [(3,)])
    truth = Truth(
        _channels(arrays, tensor, assumed), _numbers(arrays, "positions", [(count, 3)], True)
    )

    missing, powers = _scan(tensor, batches, say)
    system = System(bs, ms, offsets, carrier, assumed.bs_spacing, assumed.ms_spacing, missing)
    say(
        f"Antennas: {system.bs_spacing:g} wavelengths apart at the BS, "
        f"{system.ms_spacing:g} at the MS"
    )
    if variances is None:
        meter = NoiseMeter(system)
        measured = parallel_map(lambda rows: meter.measure(tensor[rows]), batches)
        variances, shared = pool(np.concatenate(list(measured)))
        origin = "estimated, " + ("one for all observations" if shared else "for each observation")
    else:
        variances, origin = np.broadcast_to(variances, count), "as given"
        require((variances >= 0).all(), "noise_variance is negative. Give a power, not decibels.")
        require(
            variances.mean() <= 2 * powers.mean(),
            f"noise_variance ({variances.mean():.3g}) is above the observations' whole power "
            f"({powers.mean():.3g}). Give it for one value, in their units, or leave it out.",
        )
    snr = max(powers.mean() / max(variances.mean(), 1e-30 * powers.mean()) - 1, 1e-6)
    say(
        f"Noise variance: {np.median(variances):.4g} ({origin}); "
        f"mean SNR {10 * np.log10(snr):.1f} dB"
    )
    return Measurements(Observations(system, tensor, variances, users, labels), truth, bs_position)


def _numbers(
    arrays: Mapping[str, Array], name: str, shapes: list[tuple[int, ...]], nan_allowed: bool = False
) -> np.ndarray | None:
    """A real field with one of `shapes`, axes of length one aside."""
    key = lookup(arrays, name)
    if key is None:
        return None
    array = arrays[key]
    fitting = [s for s in shapes if [n for n in s if n != 1] == [n for n in array.shape if n != 1]]
    require(
        fitting,
        f"{name} has shape {array.shape}, and the observations call for "
        f"{' or '.join(str(s) if s else 'one number' for s in shapes)}. Check it, and check axes=.",
    )
    values = array.read()
    require(array.kind in "fiu", f"{name} must hold real numbers.")
    require(
        nan_allowed or np.isfinite(values).all(),
        f"{name} holds NaN or infinity. Correct it or leave it out.",
    )
    return values.astype(float).reshape(fitting[0])


def _band(
    frequencies: np.ndarray | None, count: int, assumed: Assumptions, say: Callable[[str], None]
) -> tuple[float, np.ndarray]:
    """The carrier, and each subcarrier's offset from it."""
    carrier = assumed.carrier_hz or DEFAULT_CARRIER_HZ
    if frequencies is None:
        say(
            f"Frequencies: none given, so a carrier of {carrier / 1e9:g} GHz and a spacing of "
            f"{assumed.pilot_spacing_hz / 1e3:g} kHz are assumed (carrier_hz, "
            "system.pilot_spacing_hz)"
        )
        return carrier, centred(count, assumed.pilot_spacing_hz)
    low, high = frequencies.min(), frequencies.max()
    require(
        len(np.unique(frequencies)) == count,
        "frequencies_hz repeats a value. Save it in double precision, each once.",
    )
    require(
        count == 1 or (high - low) / (count - 1) > 10,
        f"frequencies_hz runs from {low:g} to {high:g}, which cannot be hertz. Convert it.",
    )
    if low <= (high - low) / max(count - 1, 1):
        say(
            f"Frequencies: {low / 1e6:g} to {high / 1e6:g} MHz, "
            f"taken as offsets from {carrier / 1e9:g} GHz (carrier_hz)"
        )
        return carrier, frequencies
    carrier = assumed.carrier_hz or (low + high) / 2
    require(
        abs(carrier - (low + high) / 2) <= max(high - low, 0.05 * carrier),
        f"carrier_hz={carrier:g} is far from frequencies_hz ({low:g} to {high:g}). Leave it out.",
    )
    say(f"Frequencies: {(high - low) / 1e6:g} MHz around a carrier of {carrier / 1e9:g} GHz")
    return float(carrier), frequencies - carrier


def _users(arrays: Mapping[str, Array], count: int) -> tuple[list[str], np.ndarray]:
    """The distinct labels, as text, and each observation's index among them."""
    key = lookup(arrays, "user")
    if key is None:
        return ["0"], np.zeros(count, int)
    if arrays[key].kind == "O":
        arrays[key].read()
    require(
        arrays[key].size == count == max(arrays[key].shape, default=1),
        f"user has shape {arrays[key].shape}, and there are {count} observations. Check it, "
        "and check axes=.",
    )
    values = arrays[key].read().ravel()
    require(
        values.dtype.kind != "f" or np.isfinite(values).all(),
        "user holds NaN. Label every observation.",
    )
    require(values.dtype.kind in "biufUS", "user must hold numbers or text.")
    distinct, users = np.unique(values, return_inverse=True)
    require(
        len(distinct) <= limits.MAX_USERS,
        f"{len(distinct):,} users is past the limit of {limits.MAX_USERS:,}.",
    )
    return [_label(value) for value in distinct.tolist()], users


def _label(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def _channels(
    arrays: Mapping[str, Array], observations: Tensor, assumed: Assumptions
) -> Tensor | None:
    key = lookup(arrays, "channels")
    if key is None:
        return None
    channels = Tensor.of(key, arrays[key], assumed.axes)
    require(
        channels.shape == observations.shape,
        f"channels is {channels.array.shape} and the observations are {observations.array.shape}. "
        "They must match.",
    )
    return channels


def _scan(
    tensor: Tensor, batches: list[np.ndarray], say: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The subcarriers that are NaN or zero throughout, and each observation's mean power."""
    count, _, _, subcarriers = tensor.shape
    heard, first_flaw, energies = np.zeros(subcarriers, bool), np.full(subcarriers, count), []
    for rows in batches:
        values = tensor.exact(rows[0], rows[-1] + 1)
        finite = np.isfinite(values)
        values = np.where(finite, values, 0)
        peaks = np.abs(values).max(axis=(1, 2, 3))
        extreme = (peaks > _MAGNITUDES[1]) | ((peaks > 0) & (peaks < _MAGNITUDES[0]))
        require(
            not extreme.any(),
            f"Observation {rows[extreme.argmax()]} peaks at {peaks[extreme.argmax()]:.1e}, outside "
            f"{_MAGNITUDES[0]:g} to {_MAGNITUDES[1]:g}. Scale the data.",
        )
        heard |= values.any(axis=(0, 1, 2))
        flawed = np.where(finite.all(axis=(1, 2)), count, rows[:, None])
        first_flaw = np.minimum(first_flaw, flawed.min(axis=0))
        energies.append(energy(values))
    require(
        heard.sum() >= min(subcarriers, 2),
        "Fewer than two subcarriers hold anything but NaN or zero. Check the file, and axes=.",
    )
    worst = np.where(heard, first_flaw, count).argmin()
    require(
        not heard[worst] or first_flaw[worst] == count,
        f"Observation {first_flaw[worst]} has NaN or infinity on subcarrier {worst}, "
        "where others have "
        "values. Only whole subcarriers may be missing: remove that observation, or check axes=.",
    )
    powers = np.concatenate(energies) / (np.prod(tensor.shape[1:3]) * heard.sum())
    if not heard.all():
        say(
            f"Notice: {(~heard).sum()} subcarriers are NaN or zero throughout. They are left out "
            "of the fit, and the estimate fills them in."
        )
    if not powers.all():
        say(
            f"Notice: {(powers == 0).sum()} observations are zero throughout, "
            "and so are their estimates."
        )
    return np.flatnonzero(~heard), powers
