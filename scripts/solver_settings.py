"""The paths and the energy that the ray tracer loses when receivers are traced together."""

import time

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.user_positions import Disc
from mompnet_cli.sources.raytracer import RayTracer, table_size
from mompnet_cli.sources.scenes import builtin_scene
from mompnet_cli.sources.settings import TraceConfig

# Receivers in a call, rays, and any other hash table than ours. The first is the reference.
SETTINGS = [
    (1, 100_000, 0),
    (25, 100_000, 10**6),
    (200, 100_000, 10**6),
    (100, 100_000, 0),
    (100, 30_000, 0),
    (50, 400_000, 0),
]


def main() -> None:
    tracer = RayTracer(builtin_scene("etoile"), 28e9, np.array([60.0, -90, 30]))
    draws = np.array([Disc(np.array([60, -90, 1.5]), 200).draw(1, link, 0) for link in range(200)])
    tracer.trace(draws[:1, :3], draws[:1, 3], TraceConfig())
    rows, energies = [], []
    for receivers, rays, table in SETTINGS:
        solver, started = TraceConfig(rays=rays), time.perf_counter()
        table, calls = table or table_size(solver, receivers), np.split(draws, 200 // receivers)
        links = concatenate(tracer.trace(call[:, :3], call[:, 3], solver, table) for call in calls)
        energies.append(np.sum(np.abs(links.gains) ** 2))
        change, seconds = energies[-1] / energies[0] - 1, time.perf_counter() - started
        sizes = [receivers, f"{rays:,}", f"{table:,}", len(links.gains)]
        rows.append([*sizes, f"{change:+.3%}", f"{seconds:.0f}"])
    header = ["receivers a call", "rays", "hash table", "paths", "energy", "s"]
    console.table(f"{len(draws)} positions in Étoile", header, rows)


if __name__ == "__main__":
    main()
