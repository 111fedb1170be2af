"""What `mompnet generate` makes, in memory."""

import json
import math
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mompnet_cli.api.inputs import arrays_of, warn
from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.wording import by
from mompnet_cli.config.stage_keys import STAGE_KEYS, is_among
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.pipeline.surroundings import Surroundings


@dataclass(frozen=True)
class SimulatedData:
    """Noisy observations of n links through impaired hardware, and the truth behind them."""

    observations: np.ndarray  #: Y = H + N, complex (n, bs, ms, subcarrier).
    channels: np.ndarray  #: H, in the same shape, but at the antennas if there are beams.
    user: np.ndarray  #: (n,) The MS of each observation, from 0.
    noise_variance: np.ndarray  #: (n,) That of one complex value.
    frequencies_hz: np.ndarray  #: (subcarrier,) Absolute frequencies.
    positions: np.ndarray  #: (n, 3) Where each user stood, in metres; NaN if that is unknown.
    line_of_sight: np.ndarray  #: (n,) Whether each link has a direct path.
    is_test: np.ndarray  #: (n,) The observations that `mompnet train` would hold out.
    anchors: np.ndarray  #: Rows of (observation, x, y, z) for `calibrate`, as in anchors.csv.
    bs_position: np.ndarray  #: (3,) In metres.
    hardware: Hardware  #: The true gains, positions and coupling.
    #: What a receiver would know of its arrays and its site, as keyword arguments for `calibrate`.
    setup: dict[str, Any]
    timing_offsets_s: np.ndarray  #: (n,) By how much each observation's paths are late.
    burst: np.ndarray | None  #: (n,) Equal for observations that share that offset, if any do.

    @property
    def combiners(self) -> np.ndarray | None:
        """W, (BS antennas, BS beams), if the observations are Wᴴ H F."""
        return self.setup.get("combiners")

    @property
    def precoders(self) -> np.ndarray | None:
        """F, (MS antennas, MS beams)."""
        return self.setup.get("precoders")

    def __repr__(self) -> str:
        count, *shape = self.channels.shape
        snr = energy(self.channels).sum() / (math.prod(shape) * self.noise_variance.sum())
        return (
            f"SimulatedData({count} observations of {by(shape)}, "
            f"{self.user.max() + 1} users, SNR {10 * np.log10(snr):.1f} dB)"
        )


def simulate(*overrides: str, **keys: Any) -> SimulatedData:
    """Simulate observations, with the keys and the defaults of `mompnet generate`.

    Example:
        >>> data = simulate(source="shipped", snr_db=15, system={"bs_antennas": 32})
        >>> calibration = calibrate(data.observations, user=data.user, **data.setup)

    Args:
        overrides: Keys as they are typed on a command line, such as "trace.links=300".
        keys: The same as keyword arguments, with a dictionary for a group of keys. Without a
            `source`, Sionna traces the scene, which takes about a minute.
    """
    from mompnet_cli.config.compose import load  # Only this needs Hydra.
    from mompnet_cli.config.idle import OF_PATHS, OF_SIMULATION, report_idle
    from mompnet_cli.config.overrides import key_of
    from mompnet_cli.stages import impair, trace

    typed = [*overrides, *_as_overrides(keys)]
    config = load(typed)
    read = ("experiment", "memory_mb", "plugins", *STAGE_KEYS["trace"], *STAGE_KEYS["impair"])
    for key in map(key_of, typed):
        require(is_among(key, read), f"{key} has no effect on simulate. Leave it out.")
    with tempfile.TemporaryDirectory() as folder, console.from_python() as notices:
        config = replace(config, run_dir=folder)
        report_idle(config, OF_PATHS + OF_SIMULATION)
        paths = trace.find_paths(config, Path(folder, "checkpoint.h5"), trace.provenance(config))
        system = impair.system_of(config, paths)
        shapes = [(len(paths.links), *each) for each in (system.observed_shape, system.shape)]
        limits.check_memory(8 * sum(map(math.prod, shapes)), "This data set", "Lower trace.links.")
        dataset, truth, batches = impair.impaired(config, paths)
        (observations, channels), start = (np.empty(each, np.complex64) for each in shapes), 0
        for noisy, clean in batches:
            rows, start = slice(start, start + len(noisy)), start + len(noisy)
            observations[rows], channels[rows] = noisy, clean
    warn(notices)
    place, anchors = dataset.place, impair.anchors(config, paths)
    prior = Surroundings(system, place, dataset.setup).prior
    setup = arrays_of(system) | {
        "frequencies_hz": system.frequencies_hz,
        "prior": replace(prior, radius_m=place.radius_m if place.scene else None),
        "bs_position": dataset.setup.bs_position,
        "bs_yaw_deg": dataset.setup.bs_yaw_deg,
        "bs_downtilt_deg": dataset.setup.bs_downtilt_deg,
    }
    if system.has_beams:
        setup |= {name: getattr(system, name) for name in ("combiners", "precoders", "rf_chains")}
    assert truth.hardware is not None and truth.timing_offsets_s is not None
    return SimulatedData(
        observations=observations,
        channels=channels,
        user=dataset.data.users,
        noise_variance=dataset.data.noise_variances,
        frequencies_hz=system.frequencies_hz,
        positions=paths.links.positions_m,
        line_of_sight=paths.links.line_of_sight,
        is_test=dataset.is_test,
        anchors=np.column_stack([anchors.rows, anchors.positions_m]),
        bs_position=place.site.position_m,
        hardware=truth.hardware,
        setup=setup,
        timing_offsets_s=truth.timing_offsets_s,
        burst=dataset.data.bursts,
    )


def _as_overrides(keys: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in keys.items():
        if isinstance(value, Mapping):
            yield from _as_overrides(value, f"{prefix}{name}.")
        elif isinstance(value, str | Path):
            yield f"{prefix}{name}={value}"
        else:
            yield f"{prefix}{name}={json.dumps(np.asarray(value).tolist())}"
