"""What each effect of a real radio costs the paper's model, and what hardware=full wins back."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.evaluation.nmse import nmse_db
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.channels import energy, noise_variances
from mompnet_cli.physics.hardware import ENDS, PAPER_BLOCKS
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.links import Links, Site
from mompnet_cli.physics.observations import Observations, hold_out
from mompnet_cli.physics.simulation import Simulation, Tail, add_noise
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.settings import Recovery

SNR_DB = 15  # Chosen: high enough for each effect to show.
_USERS = 2  # Budget: few, since each user needs an initialization.


def effects(real: Impairments) -> Iterator[tuple[str, Impairments]]:
    """Each of those in `real` alone, on top of small errors of gains and positions; then all."""
    mild = ArrayImpairments(coupling=False, position_spread=real.bs.position_spread)

    def both(**changes: float) -> Impairments:
        return Impairments(*[replace(mild, **changes)] * 2)  # type: ignore[arg-type]

    every = replace(real, timing_spread_ns=50)
    yield "Gain and position errors", both()
    yield "Those and a receive filter", replace(both(), filter_edge_db=real.filter_edge_db)
    yield "Those and coupled dipoles", both(coupling=True, dipoles=True)
    yield "Those and any phase", both(phase_spread_rad=real.bs.phase_spread_rad)
    yield "Those and cable delays", both(delay_spread_ns=real.bs.delay_spread_ns)
    yield "All, and timing offsets", every
    yield "All, and 10% diffuse", replace(every, diffuse_share=0.1)


def errors_db(
    system: System, links: Links, site: Site, seed: int, faults: Impairments
) -> dict[str, float]:
    """The pooled test NMSE off the grid: with each hardware model, and with the truth."""
    rows, rng = np.arange(len(links)), np.random.default_rng([seed, 9])
    users, truth = rows % _USERS, faults.apply(system.nominal(_USERS), rng, system)
    tail = Tail(faults.diffuse_share, faults.diffuse_decay_ns, seed)
    links = links.delayed(faults.timing_offsets_s(users, rng))
    channels = Simulation(system, truth, links, site, users, tail)[rows]
    variances = noise_variances(energy(channels), system.observed_size, SNR_DB)
    labels, is_test = [str(user) for user in range(_USERS)], hold_out(users, 1 / 3)
    data = Observations(
        system, add_noise(channels, variances, seed, rows), variances, users, labels
    )
    start = Calibration.nominal(system, labels, Recovery("offgrid"))
    every_block = [f"{end}_{block}" for end in ENDS for block in PAPER_BLOCKS]
    training = Training(every_block, batch_size=50, seed=seed)
    models = {
        kind: Trainer(data, rows[~is_test], start.as_kind(kind), training).train()
        for kind in HARDWARE_MODELS
    }
    models["ideal"] = replace(models["full"], hardware=truth)

    def error_db(model: Calibration) -> float:
        found = estimator_for(model, data)(*data.read(rows[is_test]))[0]
        return nmse_db(energy(found - channels[is_test]), energy(channels[is_test]))["pooled"]

    return {name: error_db(model) for name, model in models.items()}
