"""Rays of the 3GPP TR 38.901 channel models, drawn by Sionna PHY.

Sionna sums its rays over ideal arrays. We take the rays before that, with Sionna's own random
phases, so that they can pass through impaired arrays as traced paths do.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from types import ModuleType
from typing import Any

import numpy as np

from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.links import Links, Site

MODELS = ("umi", "uma", *(f"cdl-{letter}" for letter in "abcde"))
_BATCH = 100  # Budget: links in one call of Sionna.
_CARRIERS_HZ = (0.5e9, 100e9)  # Standard: the range of TR 38.901.
# Standard: table 7.5-5. Each ray's delay in the two strongest clusters, in cluster delay spreads.
_SUB_DELAYS = 1.28 * np.array([0] * 8 + [1] * 4 + [2] * 4 + [1] * 2 + [0] * 2)
_drawing = threading.Lock()


def model_named(source: str | None) -> str | None:
    """The model that the key `source` names, if any."""
    name = str(source).lower().replace("_", "-")
    return name if name in MODELS else None


def load_phy() -> ModuleType:
    """`sionna.phy`, on TensorFlow."""
    import_module("mompnet_cli.learning.backend")  # It quietens TensorFlow.
    advice = 'Install Sionna PHY 1.2 with `pip install ".[sionna]"` in a clone of mompnet'
    try:
        _import_sionna()
        phy = import_module("sionna.phy")
    except ImportError as error:
        raise InputError(
            f"This needs Sionna PHY. {advice}, or `pip install 'sionna-no-rt<2'`."
        ) from error
    if not hasattr(phy.config, "tf_rng"):
        raise InputError(f"Sionna 2 runs on PyTorch. {advice}, in an environment of its own.")
    return phy


def _import_sionna() -> None:
    """The package's own code may import the ray tracer, which needs LLVM. Sionna PHY does not, so
    if that fails, the package is made without running its code."""
    try:
        import_module("sionna")
    except (ImportError, RuntimeError, OSError) as error:
        if (spec := find_spec("sionna")) is None:
            raise ImportError from error
        sys.modules["sionna"] = module_from_spec(spec)


@contextmanager
def _seeded(seed: int) -> Iterator[ModuleType]:
    """`sionna.phy` in single precision, with random streams of our own.

    Its settings are global, so one thread has them at a time, and the caller's are put back.
    Setting the caller's seed again would not do: that replays the stream from its start.
    """
    with _drawing:
        phy = load_phy()
        theirs = vars(phy.config).copy()
        try:
            phy.config.__init__()
            phy.config.seed = seed
            yield phy
        finally:
            vars(phy.config).update(theirs)


def draw(
    model: str, count: int, carrier_hz: float, delay_spread_s: float, seed: int
) -> tuple[Links, Site]:
    """Uplinks without path loss, each timed by its first path. Users stand upright."""
    low, high = _CARRIERS_HZ
    require(low <= carrier_hz <= high, "TR 38.901 holds from 0.5 to 100 GHz. Change carrier_hz.")
    with _seeded(seed) as phy:
        antenna = phy.channel.tr38901.Antenna("single", "V", "omni", carrier_hz)
        channel, parts = channel_model(model, carrier_hz, delay_spread_s, antenna, antenna), []
        for start in range(0, count, _BATCH):
            links, site, _ = draw_batch(model, channel, min(count, _BATCH))
            parts.append(links.take(np.arange(min(_BATCH, count - start))))
    return concatenate(parts), site


def channel_model(
    model: str, carrier_hz: float, delay_spread_s: float, bs: Any, ms: Any, way: str = "uplink"
) -> Any:
    """Sionna's, between its arrays `bs` and `ms`."""
    models = load_phy().channel.tr38901
    if model.startswith("cdl"):
        return models.CDL(model[-1].upper(), delay_spread_s, carrier_hz, ms, bs, way)
    scenario = {"umi": models.UMi, "uma": models.UMa}[model]
    return scenario(carrier_hz, "low", ms, bs, way, False, False)


def set_topology(channel: Any, *topology: Any) -> None:
    """Place the users of a UMi or UMa `channel`.

    Sionna 1.2 gives the direct path a zenith of θ - 180° at the user, for θ at the BS. That points
    away from the BS, and is put right here.
    """
    channel.set_topology(*topology)
    channel._scenario._los_zoa = 180 - channel._scenario.los_zod


def draw_batch(model: str, channel: Any, count: int) -> tuple[Links, Site, Any]:
    """Links, the BS's pose, and Sionna's own impulse responses for them."""
    sampler, calls = channel._cir_sampler, []

    def recording(*arguments: Any) -> tuple:
        h, delays, phases, _ = sampler(*arguments, debug=True)
        calls.append((np.array(phases, float)[:, 0, 0], *arguments[2:]))
        return h, delays

    if not model.startswith("cdl"):
        users, bs, turns, *rest = load_phy().channel.gen_single_sector_topology(count, 1, model)
        set_topology(channel, users, bs, turns * [1, 0, 0], *rest)
    channel._cir_sampler = recording
    try:
        responses = channel(count, 1, 1.0)
    finally:
        channel._cir_sampler = sampler
    yaw, tilt, _ = np.array(calls[0][3].rx_orientations, float)[0, 0]
    return _as_links(float(sampler._lambda_0), *calls[0]), Site(np.zeros(3), yaw, tilt), responses


def _as_links(
    wavelength_m: float,
    phases: np.ndarray,
    k_factor: Any,
    rays: Any,
    topology: Any,
    spreads: Any = None,
) -> Links:
    """Step 11 of section 7.5, up to the antennas. The BS receives, so it has the arrival angles."""

    def own(values: Any) -> np.ndarray:
        return np.array(values, float)[:, 0, 0]

    sighted, powers, count = own(topology.los) > 0, own(rays.powers), len(phases)
    direct_share = sighted * own(k_factor) / (own(k_factor) + 1)
    sizes = np.sqrt((1 - direct_share[:, None]) * powers / phases.shape[2])[..., None, None]
    leaks = own(rays.xpr)[..., None] ** -np.array([0, 0.5, 0.5, 0])
    delays = np.repeat(own(rays.delays)[..., None], phases.shape[2], 2)
    if spreads is not None:
        strongest = np.arange(count)[:, None], np.argsort(-powers, axis=1)[:, :2]
        delays[strongest] += own(spreads)[:, None, None] * _SUB_DELAYS

    def joined(direct: np.ndarray, scattered: np.ndarray) -> np.ndarray:
        """(links, rays, ...), with the direct path first."""
        rest = scattered.reshape(count, -1, *scattered.shape[3:])
        return np.concatenate([direct[:, None], rest], axis=1)

    turns = np.exp(2j * np.pi * own(topology.distance_3d) / wavelength_m)
    direct = np.outer(np.sqrt(direct_share) * turns, [1, 0, 0, -1])
    gains = joined(direct, sizes * leaks * np.exp(1j * phases))  # BS θ φ, by MS θ φ
    present = gains[..., 0] != 0
    at_bs, at_ms = (
        np.dstack(
            [joined(own(getattr(topology, f"los_{n}")), own(getattr(rays, n))) for n in names]
        )
        for names in (("aoa", "zoa"), ("aod", "zod"))
    )
    return Links(
        path_counts=present.sum(axis=1),
        positions_m=np.full((count, 3), np.nan),
        yaws_rad=np.array(topology.tx_orientations, float)[:, 0, 0],
        line_of_sight=sighted,
        gains=gains[present][:, 0],
        delays_s=joined(delays.min(axis=(1, 2)), delays)[present],
        bs_angles_rad=at_bs[present],
        ms_angles_rad=at_ms[present],
        cross_gains=gains[present][:, 2],
        horizontal_gains=gains[present][:, [1, 3]],
    )
