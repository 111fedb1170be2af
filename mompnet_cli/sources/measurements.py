"""Make sense of a user's observations and the fields beside them, or say why not."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.common.wording import some
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import DEFAULT_CARRIER_HZ, SPEED_OF_LIGHT, System
from mompnet_cli.physics.truth import Truth
from mompnet_cli.sources.antennas import Design, Panel, checked_slants, named_slants
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.band import band, in_fft_order
from mompnet_cli.sources.beams import require_one_polarization_behind_beams
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.noise_levels import check_noise, white_part
from mompnet_cli.sources.reader import Reader
from mompnet_cli.sources.settings import ImportConfig
from mompnet_cli.sources.variables import find_observations, join_parts, lookup

_SWAPPED_ENDS = Notice(
    "ends",
    "The MS has more antennas than the BS, so the two may be swapped, as in a downlink. If so, "
    "exchange bs and ms in axes=. If not, say so with axes=observation,bs,ms,subcarrier.",
    Effect.WEAKENS,
)


@dataclass(frozen=True)
class Measurements:
    data: Observations
    truth: Truth
    bs_position_m: np.ndarray | None
    notices: list[Notice]  # those that bear on every later result


def understand(
    arrays: Mapping[str, Array],
    assumed: ImportConfig,
    notify: Callable[[str], None],
    known: System | None = None,
    memory_mb: int = limits.DEFAULT_MEMORY_MB,
    make_room: Callable[[int], None] = lambda _: None,
) -> Measurements:
    """Check and describe the arrays. The observations are read in batches and left in place.

    A system is `known` from a calibration. `make_room` is given the observations' size in bytes
    before any long work, so that it can refuse them.
    """
    arrays, keys = join_parts(arrays), assumed.system
    name = find_observations(arrays, assumed.field)
    axes = assumed.axes or _axes_of_a_panel(arrays, name)
    tensor = Tensor.of(name, arrays[name], axes, assumed.conjugate)
    count, bs, ms, subcarriers = tensor.shape
    limits.check_shape(count, (bs, ms, subcarriers))
    tensor.exact(0, 1)  # A file that is hollow or damaged says so before its size is weighed.
    make_room(8 * count * bs * ms * subcarriers)
    console.say(
        f"Observations: {name} {tensor.array.shape}, read as {', '.join(tensor.axes)}"
        + (", and conjugated" if assumed.conjugate else "")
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
        known.carrier_hz if known else DEFAULT_CARRIER_HZ,
        subcarriers,
        keys.pilot_spacing_hz,
    )
    offsets = in_fft_order(offsets) if assumed.fft_order else offsets

    def antennas(end: str, count: int) -> Design:
        panel = keys.panel(end)
        name, slants = f"{end}_antenna_positions", fields.numbers(f"{end}_slants_deg", (count,))
        if slants is None:
            slants = named_slants(end, getattr(keys, f"{end}_polarization"), count)
        slants = None if slants is None else checked_slants(f"{end}_slants_deg", slants)
        if (positions := fields.antenna_positions(name)) is None:
            return panel.antennas(end, count, slants)
        require(
            panel == Panel(panel.spacing),
            f"The file has {name}. Leave system.{end}_rows, system.{end}_order and "
            f"system.{end}_vertical_spacing out.",
        )
        return Design.at(name, positions, count, SPEED_OF_LIGHT / carrier, notify, slants)

    at_bs, at_ms = antennas("bs", bs), antennas("ms", ms)
    console.say(f"Antennas: {at_bs} at the BS, {at_ms} at the MS")
    truth = Truth(
        fields.channels((bs, ms, subcarriers)), fields.positions(), directions=fields.directions()
    )
    bs_position = fields.numbers("bs_position", (3,))

    design = System(
        bs_antennas=bs,
        ms_antennas=ms,
        offsets_hz=offsets,
        carrier_hz=carrier,
        bs_pattern=keys.bs_pattern,
        combiners=combiners,
        precoders=precoders,
        rf_chains=1 if combiners is None else keys.rf_chains or 1,
        **at_bs.at_end("bs") | at_ms.at_end("ms"),
    )
    require_one_polarization_behind_beams(design)
    finds_rf_chains = combiners is not None and not keys.rf_chains
    pilots = chosen_pilots(assumed.pilots, subcarriers)
    reader = Reader(design, pilots, known, finds_rf_chains, memory_mb)
    given = fields.noise_variances() if assumed.noise_variance is None else assumed.noise_variance
    variances = None if given is None or isinstance(given, str) else np.asarray(given)
    data, values, sample, notices = reader.read(fields, variances)
    require(
        values.powers.any(),
        "Fewer than two subcarriers hold anything but NaN or zero. Check the file, and axes=.",
    )
    if variances is not None:
        check_noise(variances, values)
        notices += white_part(data.system, sample)[2]
    if ms > bs > 1 and assumed.axes is None and known is None:
        notices.append(_SWAPPED_ENDS)
    _describe(data, reader, values.powers.mean(), noise_is_given=variances is not None)
    return Measurements(data, truth, bs_position, notices)


def _describe(data: Observations, reader: Reader, power: float, noise_is_given: bool) -> None:
    system, variances = data.system, data.noise_variances
    console.say(f"Users: {len(data.labels)} ({some(data.labels)})")
    if data.bursts is not None:
        console.say(f"Bursts: {data.bursts.max() + 1}, each with one timing offset")
    if data.recordings is not None:
        count = len(np.unique(data.recordings))
        console.say(f"Recordings: {count}, each with its own phase and delay on every chain")
    if system.combiners is not None:
        console.say(
            f"Beams: {system.combiners.shape[1]} at the BS, received {system.rf_chains} at a time"
            + (" as the noise suggests (system.rf_chains)" if reader.finds_rf_chains else "")
        )
    if system.precoders is not None:
        console.say(f"Beams: {system.precoders.shape[1]} at the MS")
    if system.first_delay_s:
        console.say(f"Delays: they begin near zero, so from {1e9 * system.first_delay_s:.0f} ns on")
    scope = "for each observation" if np.ptp(variances) else "one for all observations"
    origin = "as given" if noise_is_given else f"estimated, {scope}"
    snr_db = 10 * np.log10(max(power / max(variances.mean(), 1e-30 * power) - 1, 1e-6))
    console.say(f"Noise variance: {np.median(variances):.4g} ({origin}); mean SNR {snr_db:.1f} dB")


def _axes_of_a_panel(arrays: Mapping[str, Array], name: str) -> list[str] | None:
    """If the BS's positions come as (rows, columns, 3), the observations may have both axes too."""
    key, shape = lookup(arrays, "bs_antenna_positions", beside=name), arrays[name].shape
    grid = arrays[key].shape if key else ()
    if grid != (*shape[1:3], 3) or len(shape) not in (4, 5) or 1 in grid:
        return None
    return ["observation", "bs", "bs", *(["ms"] if len(shape) == 5 else []), "subcarrier"]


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
