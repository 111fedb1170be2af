"""Make sense of a user's observations and the fields beside them, or say why not."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import require
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT, System
from mompnet_cli.physics.truth import Truth
from mompnet_cli.recovery.noise import NoiseMeter, pool
from mompnet_cli.sources.antennas import Antennas
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.band import band, in_fft_order
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.screening import Screened, screen
from mompnet_cli.sources.variables import find_observations, join_parts
from mompnet_cli.wording import some

ESTIMATE = "estimate"  # as a noise variance: whatever the file says, measure it


@dataclass(frozen=True)
class Assumptions:
    """What is told about a file, or taken for granted where it is silent."""

    field: str | None = None
    axes: str | Sequence[str] | None = None
    carrier_hz: float | None = None
    usual_carrier_hz: float | None = None  # if neither that nor the file gives one
    pilot_spacing_hz: float = 1.44e6
    bs_spacing: float = 0.5
    ms_spacing: float = 0.5
    bs_rows: int = 1
    ms_rows: int = 1
    bs_pattern: str = "iso"
    noise_variance: float | str | None = None
    conjugate: bool = False
    fft_order: bool = False
    memory_mb: int = limits.DEFAULT_MEMORY_MB


@dataclass(frozen=True)
class Measurements:
    data: Observations
    truth: Truth
    bs_position_m: np.ndarray | None


def understand(
    arrays: Mapping[str, Array],
    assumed: Assumptions,
    say: Callable[[str], None],
    notify: Callable[[str], None],
    make_room: Callable[[int], None] = lambda _: None,
) -> Measurements:
    """Check and describe the arrays. The observations are read in batches and left in place.

    `make_room` is given their size in bytes before any long work, so that it can refuse them.
    """
    arrays = join_parts(arrays)
    name = find_observations(arrays, assumed.field)
    tensor = Tensor.of(name, arrays[name], assumed.axes, assumed.conjugate)
    count, bs, ms, subcarriers = tensor.shape
    limits.check_shape(count, (bs, ms, subcarriers))
    tensor.exact(0, 1)  # A file that is hollow or damaged says so before its size is weighed.
    make_room(8 * count * bs * ms * subcarriers)
    say(
        f"Observations: {name} {tensor.array.shape}, read as {', '.join(tensor.axes)}"
        + ", and conjugated" * assumed.conjugate
    )
    say(
        f"Sizes: {count} observations, {bs} BS antennas, {ms} MS antennas, {subcarriers} "
        "subcarriers"
    )

    fields = Fields(arrays, name, tensor, notify)
    stated = assumed.carrier_hz or fields.numbers("carrier_hz")
    carrier, offsets = band(
        fields.numbers("frequencies_hz", (subcarriers,)),
        None if stated is None else float(stated),
        assumed.usual_carrier_hz or DEFAULT_CARRIER_HZ,
        subcarriers,
        assumed.pilot_spacing_hz,
        say,
    )
    offsets = in_fft_order(offsets) if assumed.fft_order else offsets
    labels, users = fields.users()
    say(f"Users: {len(labels)} ({some(labels)})")

    def antennas(end: str, count: int, rows: int, spacing: float) -> Antennas:
        name = f"{end}_antenna_positions"
        if (positions := fields.antenna_positions(name)) is None:
            return Antennas.in_rows(end, count, rows, spacing)
        require(rows == 1, f"The file has {name}. Leave system.{end}_rows out.")
        return Antennas.at(name, positions, count, SPEED_OF_LIGHT / carrier, notify)

    at_bs = antennas("bs", bs, assumed.bs_rows, assumed.bs_spacing)
    at_ms = antennas("ms", ms, assumed.ms_rows, assumed.ms_spacing)
    say(f"Antennas: {at_bs} at the BS, {at_ms} at the MS")
    given = fields.noise_variances() if assumed.noise_variance is None else assumed.noise_variance
    truth = Truth(fields.channels(), fields.positions())
    bs_position = fields.numbers("bs_position", (3,))

    batches = split_rows(np.arange(count), limits.batch_rows(tensor.shape[1:], assumed.memory_mb))
    values = screen(tensor, batches, notify)
    dead_bs, dead_ms, missing = values.unused
    system = System(
        bs,
        ms,
        offsets,
        carrier,
        at_bs.spacing,
        at_ms.spacing,
        missing,
        dead_bs,
        dead_ms,
        at_bs.layout,
        at_ms.layout,
        assumed.bs_pattern,
    )
    if given is None or isinstance(given, str):
        variances, origin = _measure_noise(system, values, batches, notify)
    else:
        variances, origin = _checked_noise(np.broadcast_to(given, count), values), "as given"
    power = values.powers.mean()
    snr = max(power / max(variances.mean(), 1e-30 * power) - 1, 1e-6)
    snr_db = 10 * np.log10(snr)
    say(f"Noise variance: {np.median(variances):.4g} ({origin}); mean SNR {snr_db:.1f} dB")
    return Measurements(Observations(system, values, variances, users, labels), truth, bs_position)


def _measure_noise(
    system: System, values: Screened, batches: list[np.ndarray], notify: Callable[[str], None]
) -> tuple[np.ndarray, str]:
    meter = NoiseMeter(system)
    measured = parallel_map(lambda rows: meter.measure(values[rows]), batches)
    variances, shared = pool(np.concatenate(list(measured)))
    if meter.is_rough:
        notify(
            f"In observations of {'×'.join(map(str, system.shape))} the noise cannot be told from "
            "paths and hardware errors, so its estimate is rough. Give noise_variance=, the "
            "variance of one value."
        )
    scope = "one for all observations" if shared else "for each observation"
    return variances, f"estimated, {scope}"


def _checked_noise(variances: np.ndarray, values: Screened) -> np.ndarray:
    fix = f"Give noise_variance= for one value in the observations' units, or ={ESTIMATE}."
    require((variances >= 0).all(), f"noise_variance is negative: a power, not decibels. {fix}")
    require(
        variances.mean() <= 2 * values.powers.mean(),
        f"noise_variance ({variances.mean():.3g}) is above the observations' whole power "
        f"({values.powers.mean():.3g}). {fix}",
    )
    return variances
