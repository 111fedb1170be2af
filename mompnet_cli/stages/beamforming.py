"""The analog beams that `impair` observes through, from the keys under `system`."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.physics import codebooks
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.physics.system import System
from mompnet_cli.sources.beams import NAMES, checked_beams, require_one_polarization_behind_beams
from mompnet_cli.sources.containers import open_arrays
from mompnet_cli.sources.settings import SystemConfig
from mompnet_cli.sources.variables import join_parts, lookup

_SUBARRAYS = 4  # Chosen: the subarrays, unless `system.rf_chains` gives their number.


def with_beams(system: System, keys: SystemConfig, seed: int) -> System:
    counts, chains = (keys.bs_beams, keys.ms_beams), keys.rf_chains
    if keys.codebook in codebooks.CODEBOOKS:
        require(
            any(counts) or keys.codebook == "random",
            "system.codebook needs system.bs_beams or system.ms_beams. Give the number of beams.",
        )
        for end, antennas, count in zip(NAMES, system.shape, counts, strict=False):
            require(antennas > 1 or not count, f"system.{end}_beams needs two antennas or more.")
        chains = chains or (_SUBARRAYS if keys.codebook == "subarrays" else None)
        combiners, precoders = (
            _drawn(system.designs[axis], count, keys, chains, [seed, 9, axis]) if count else None
            for axis, count in zip((BS, MS), counts, strict=True)
        )
    else:
        combiners, precoders = _read(Path(keys.codebook).expanduser(), system, counts)
    system = replace(system, combiners=combiners, precoders=precoders)
    require_one_polarization_behind_beams(system)
    limits.check_shape(1, system.observed_shape)
    if combiners is None:
        return system
    return replace(system, rf_chains=min(chains or len(combiners), combiners.shape[1]))


def _drawn(
    design: np.ndarray, count: int, keys: SystemConfig, chains: int | None, seed: list[int]
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    if keys.codebook == "dft":
        return codebooks.dft_sweep(design, count)
    if keys.codebook == "subarrays":
        return codebooks.subarrays(len(design), count, keys.phase_bits, chains or 1, rng)
    return codebooks.random_phases(len(design), count, keys.phase_bits, rng)


def _read(path: Path, system: System, counts: tuple) -> list[np.ndarray | None]:
    require(
        path.is_file(),
        f"system.codebook must be {', '.join(codebooks.CODEBOOKS)} or a file. There is no {path}.",
    )
    with tempfile.TemporaryDirectory() as scratch, open_arrays(path, Path(scratch)) as stored:
        arrays = join_parts(stored)
        found = {end: lookup(arrays, name) for end, name in NAMES.items()}
        require(any(found.values()), f"system.codebook={path.name} needs combiners or precoders.")
        matrices = [checked_beams(end, arrays[key]) if key else None for end, key in found.items()]
    for (end, name), matrix, antennas, count in zip(
        NAMES.items(), matrices, system.shape, counts, strict=False
    ):
        shape = (antennas, None) if matrix is None else matrix.shape
        require(
            shape[0] == antennas and count in (None, shape[1]),
            f"{name} in {path.name} {'is absent' if matrix is None else f'is {shape}'}. It must be "
            f"(system.{end}_antennas, system.{end}_beams): ({antennas}, {count or 'any'}).",
        )
    return matrices
