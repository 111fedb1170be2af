"""The paths and the energy that the ray tracer loses when receivers are traced together."""

import time

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.rows import concatenate
from mompnet_cli.physics.user_positions import Disc
from mompnet_cli.sources.raytracer import RayTracer, Solver
from mompnet_cli.sources.scenes import builtin_scene

SETTINGS = [  # receivers in a call, and the solver; the first is the reference
    (1, Solver()),
    (25, Solver(table_size=10**6)),
    (200, Solver(table_size=10**6)),
    (100, Solver()),
    (100, Solver(rays=30_000)),
    (50, Solver(rays=400_000)),
]


def main() -> None:
    tracer = RayTracer(builtin_scene("etoile"), 28e9, np.array([60.0, -90, 30]))
    draws = np.array([Disc(np.array([60, -90, 1.5]), 200).draw(1, link, 0) for link in range(200)])
    tracer.trace(draws[:1, :3], draws[:1, 3], Solver())
    results = []
    for receivers, solver in SETTINGS:
        started = time.perf_counter()
        calls = np.split(draws, len(draws) // receivers)
        links = concatenate([tracer.trace(call[:, :3], call[:, 3], solver) for call in calls])
        results.append(
            (len(links.gains), np.sum(np.abs(links.gains) ** 2), time.perf_counter() - started)
        )
    console.table(
        f"{len(draws)} positions in Étoile",
        ["receivers a call", "rays", "hash table", "paths", "energy", "s"],
        [
            [
                receivers,
                f"{solver.rays:,}",
                f"{solver.table(receivers):,}",
                paths,
                f"{energy / results[0][1] - 1:+.3%}",
                f"{seconds:.0f}",
            ]
            for (receivers, solver), (paths, energy, seconds) in zip(SETTINGS, results, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
