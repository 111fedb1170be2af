"""Make sense of a user's observations and the fields beside them, or say why not."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as field_of

import numpy as np

from mompnet_cli.checks.notices import Effect, Notice
from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import split_rows
from mompnet_cli.common.wording import some
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT, System
from mompnet_cli.physics.truth import Truth
from mompnet_cli.sources.antennas import Antennas, Panel, checked_slants, named_slants
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.band import band, in_fft_order
from mompnet_cli.sources.beams import require_one_polarization_behind_beams, with_rf_chains
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.noise_levels import checked_noise, measure_noise, white_part
from mompnet_cli.sources.pilot_patterns import with_combs, with_window
from mompnet_cli.sources.screening import screen
from mompnet_cli.sources.variables import find_observations, join_parts, lookup

_SAMPLE = 48  # Budget: the observations that show the noise and the delays.
_SWAPPED_ENDS = Notice(
    "ends",
    "The MS has more antennas than the BS, so the two may be swapped, as in a downlink. If so, "
    "exchange bs and ms in axes=. If not, say so with axes=observation,bs,ms,subcarrier.",
    Effect.WEAKENS,
)


@dataclass(frozen=True)
class Assumptions:
    """What is stated about a file, or taken for granted where it is silent."""

    field: str | None = None
    axes: str | Sequence[str] | None = None
    ends_are_known: bool = False  # as they are to a calibration
    carrier_hz: float | None = None
    usual_carrier_hz: float | None = None  # if neither that nor the file gives one
    pilot_spacing_hz: float = 1.44e6
    bs: Panel = field_of(default_factory=Panel)
    ms: Panel = field_of(default_factory=Panel)
    pilots: str | slice | None = None
    bs_pattern: str = "iso"
    bs_polarization: str = "V"
    ms_polarization: str = "V"
    rf_chains: int | None = None
    first_delay_s: float | None = None  # of a calibration's window
    noise_variance: float | str | None = None
    conjugate: bool = False
    fft_order: bool = False
    memory_mb: int = limits.DEFAULT_MEMORY_MB


@dataclass(frozen=True)
class Measurements:
    data: Observations
    truth: Truth
    bs_position_m: np.ndarray | None
    notices: list[Notice]  # those that bear on every later result


def understand(
    arrays: Mapping[str, Array],
    assumed: Assumptions,
    notify: Callable[[str], None],
    make_room: Callable[[int], None] = lambda _: None,
) -> Measurements:
    """Check and describe the arrays. The observations are read in batches and left in place.

    `make_room` is given their size in bytes before any long work, so that it can refuse them.
    """
    arrays = join_parts(arrays)
    name = find_observations(arrays, assumed.field)
    tensor = Tensor.of(
        name, arrays[name], assumed.axes or _axes_of_a_panel(arrays, name), assumed.conjugate
    )
    count, bs, ms, subcarriers = tensor.shape
    limits.check_shape(count, (bs, ms, subcarriers))
    tensor.exact(0, 1)  # A file that is hollow or damaged says so before its size is weighed.
    make_room(8 * count * bs * ms * subcarriers)
    console.say(
        f"Observations: {name} {tensor.array.shape}, read as {', '.join(tensor.axes)}"
        + ", and conjugated" * assumed.conjugate
    )
    fields = Fields(arrays, name, tensor, notify)
    combiners, precoders = beams = fields.beams("bs", bs), fields.beams("ms", ms)
    bs, ms = (n if own is None else len(own) for n, own in zip((bs, ms), beams, strict=True))
    limits.check_shape(count, (bs, ms, subcarriers))
    console.say(
        f"Sizes: {count} observations, {bs} BS antennas, {ms} MS antennas, {subcarriers} "
        "subcarriers"
    )

    stated = assumed.carrier_hz or fields.numbers("carrier_hz")
    carrier, offsets = band(
        fields.numbers("frequencies_hz", (subcarriers,)),
        None if stated is None else float(stated),
        assumed.usual_carrier_hz or DEFAULT_CARRIER_HZ,
        subcarriers,
        assumed.pilot_spacing_hz,
    )
    offsets = in_fft_order(offsets) if assumed.fft_order else offsets
    labels, users = fields.users()
    console.say(f"Users: {len(labels)} ({some(labels)})")
    if (bursts := fields.bursts()) is not None:
        console.say(f"Bursts: {bursts.max() + 1}, each with one timing offset")

    def antennas(end: str, count: int, panel: Panel) -> Antennas:
        name, slants = f"{end}_antenna_positions", fields.numbers(f"{end}_slants_deg", (count,))
        if slants is None:
            slants = named_slants(end, getattr(assumed, f"{end}_polarization"), count)
        slants = None if slants is None else checked_slants(f"{end}_slants_deg", slants)
        if (positions := fields.antenna_positions(name)) is None:
            return panel.antennas(end, count, slants)
        require(
            panel == Panel(panel.spacing),
            f"The file has {name}. Leave system.{end}_rows, system.{end}_order and "
            f"system.{end}_vertical_spacing out.",
        )
        return Antennas.at(name, positions, count, SPEED_OF_LIGHT / carrier, notify, slants)

    at_bs, at_ms = antennas("bs", bs, assumed.bs), antennas("ms", ms, assumed.ms)
    console.say(f"Antennas: {at_bs} at the BS, {at_ms} at the MS")
    given = fields.noise_variances() if assumed.noise_variance is None else assumed.noise_variance
    truth = Truth(fields.channels((bs, ms, subcarriers)), fields.positions())
    bs_position = fields.numbers("bs_position", (3,))

    batches = split_rows(np.arange(count), limits.batch_rows(tensor.shape[1:], assumed.memory_mb))
    values = screen(
        tensor,
        batches,
        chosen_pilots(assumed.pilots, subcarriers),
        [own is not None for own in beams],
        notify,
    )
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
        at_bs.slants_deg,
        at_ms.slants_deg,
        combiners,
        precoders,
    )
    require_one_polarization_behind_beams(system)
    sample = values.sample(_SAMPLE)
    if combiners is not None:
        chains = assumed.rf_chains
        system = replace(system, rf_chains=chains) if chains else with_rf_chains(system, sample)
        console.say(
            f"Beams: {combiners.shape[1]} at the BS, received {system.rf_chains} at a time"
            + " as the noise suggests (system.rf_chains)" * (not chains)
        )
    if precoders is not None:
        console.say(f"Beams: {precoders.shape[1]} at the MS")
    system, notices = with_combs(system, values, batches)
    system = with_window(system, sample, assumed.first_delay_s)
    if system.first_delay_s:
        console.say(f"Delays: they begin near zero, so from {1e9 * system.first_delay_s:.0f} ns on")
    white, coloured = white_part(system, sample)
    notices += coloured
    notices += [_SWAPPED_ENDS] * (
        ms > bs > 1 and assumed.axes is None and not assumed.ends_are_known
    )
    if given is None or isinstance(given, str):
        variances, origin = measure_noise(white, values, batches, notify)
    else:
        variances, origin = checked_noise(np.broadcast_to(given, count), values), "as given"
    power = values.powers.mean()
    snr = max(power / max(variances.mean(), 1e-30 * power) - 1, 1e-6)
    snr_db = 10 * np.log10(snr)
    console.say(f"Noise variance: {np.median(variances):.4g} ({origin}); mean SNR {snr_db:.1f} dB")
    data = Observations(system, values, variances, users, labels, bursts)
    return Measurements(data, truth, bs_position, notices)


def _axes_of_a_panel(arrays: Mapping[str, Array], name: str) -> list[str] | None:
    """If the BS's positions come as (rows, columns, 3), the observations may have both axes too."""
    key, shape = lookup(arrays, "bs_antenna_positions", beside=name), arrays[name].shape
    grid = arrays[key].shape if key else ()
    if grid != (*shape[1:3], 3) or len(shape) not in (4, 5) or 1 in grid:
        return None
    return ["observation", "bs", "bs", *["ms"] * (len(shape) == 5), "subcarrier"]


def chosen_pilots(choice: str | slice | None, count: int) -> np.ndarray:
    """Which of `count` subcarriers a slice such as `0::2` keeps."""
    if isinstance(choice, str) and re.fullmatch(r"(-?\d+)?:(-?\d+)?(:\d*)?", choice):
        choice = slice(*(int(part) if part else None for part in choice.split(":")))
    require(
        choice is None or (isinstance(choice, slice) and choice.step != 0),
        f"pilots must be a slice of the subcarriers, as in pilots=0::2, not {choice}.",
    )
    kept = np.zeros(count, bool)
    kept[choice or slice(None)] = True
    require(
        kept.sum() >= min(count, 2),
        f"pilots keeps {kept.sum()} of the {count} subcarriers. It must keep two or more.",
    )
    return kept
