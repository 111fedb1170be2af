"""Combs with gaps, and what the number of analog beams buys, with the noise unknown.

    python scripts/pilots.py combs shipped
    python scripts/pilots.py overhead shipped runs/munich/paths.h5 --seeds 0,1

Each source is `shipped` or a paths.h5. `overhead` also writes overhead.png and overhead.pdf.
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli import calibrate, estimate, simulate
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.evaluation.somp import somp
from mompnet_cli.physics.channels import energy, noise_variances
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.simulation import Simulation, add_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.plots import style
from mompnet_cli.reproduction.numbers import spread
from mompnet_cli.storage.paths import read_trace

LINKS, TRAINED, USERS = 450, 300, 4
BEAMS = [(8, 6), (12, 6), (16, 6), (24, 8), (32, 8)]
LABELS = {
    "ls": "Least squares",
    "somp": "Simultaneous OMP, nominal",
    "somp_ideal": "Simultaneous OMP, true parameters",
    "nominal": "MOMP, nominal",
    "learned": "MOMPnet",
    "offgrid": "Off-grid MOMPnet",
    "genie": "Perfect CSI",
}


def pooled_db(estimates: np.ndarray, channels: np.ndarray) -> float:
    return 10 * np.log10(energy(estimates - channels).sum() / energy(channels).sum())


def combs(source: str, seed: int):
    """256 subcarriers 360 kHz apart, of which a comb has every fourth. Each link is timed by its
    first path and keeps those of the next 600 ns, as a cyclic prefix would require."""
    trace = read_trace(SHIPPED_TRACE if source == "shipped" else Path(source))
    links, system = trace.links.take(np.arange(LINKS)), System(16, 4, centred(256, 0.36e6))
    firsts = np.minimum.reduceat(links.delays_s, np.cumsum(links.path_counts) - links.path_counts)
    lags = links.delays_s - np.repeat(firsts, links.path_counts)
    rows, rng = np.arange(LINKS), np.random.default_rng(seed)
    hardware, users = Impairments().apply(system.nominal(USERS), rng, system), rows % USERS
    for snr_db in (5, 15):
        errors = []
        for first_s, offsets, lost in [(40e-9, 0 * users, 0), (-10e-9, users, 0.02)]:
            timed = replace(links, delays_s=lags + first_s, gains=links.gains * (lags < 600e-9))
            channels = Simulation(system, hardware, timed, trace.place.site, users)[rows]
            variances = noise_variances(energy(channels), system.observed_size, snr_db)
            y = add_noise(channels, variances, seed, rows)
            y.transpose(0, 3, 1, 2)[np.arange(256) % 4 != offsets[:, None]] = np.nan
            y[rng.random(y.shape[:2]) < lost] = np.nan
            known = {"frequencies_hz": trace.carrier_hz + system.offsets_hz, "estimator": "offgrid"}
            calibration = calibrate(y[:TRAINED], user=users[:TRAINED], **known)
            found = estimate(y[TRAINED:], calibration, user=users[TRAINED:])
            errors.append(pooled_db(found.channels, channels[TRAINED:]))
        yield f"{snr_db} dB, one comb", errors[0]
        yield f"{snr_db} dB, four combs with losses, above one", errors[1] - errors[0]


def spectral_efficiency(estimates: np.ndarray, channels: np.ndarray, variance: float) -> float:
    """In bit/s/Hz, for one stream along each subcarrier's strongest estimated singular vectors."""
    ours, true = (h[..., ::4].transpose(0, 3, 1, 2) for h in (estimates, channels))
    left, _, right = np.linalg.svd(ours, full_matrices=False)
    gains = np.vecdot(left[..., 0], np.matvec(true, right[..., 0, :].conj()))
    return float(np.mean(np.log2(1 + np.abs(gains) ** 2 / variance)))


def overhead(source: str, seed: int):
    """32×8×64 at 5 dB, behind random two-bit beams."""
    for bs, ms in BEAMS:
        sizes = {"bs_antennas": 32, "subcarriers": 64, "bs_beams": bs, "ms_beams": ms}
        data = simulate(f"trace.links={LINKS}", source=source, seed=seed, users=USERS, system=sizes)
        train, test = ~data.is_test, data.is_test
        y, channels, known = data.observations[test], data.channels[test], {"user": data.user[test]}
        calibration = calibrate(
            data.observations[train], user=data.user[train], estimator="offgrid", **data.setup
        )
        system, best = calibration.system, estimate(y, calibration, **known)
        known["noise_variance"] = variances = best.noise_variances

        def simultaneous(hardware, system=system, y=y, variances=variances, users=known["user"]):
            def of_row(row):
                own = hardware.of_users(users[[row]])[0]
                return somp(own, system.observe(y[[row]]), variances[[row]])

            return np.concatenate(list(parallel_map(of_row, range(len(y)))))

        estimates = {
            "ls": system.measurement.undo(system.observe(y).values),
            "somp": simultaneous(system.nominal()),
            "somp_ideal": simultaneous(data.hardware),
            "nominal": estimate(y, **known, **data.setup).channels,
            "learned": estimate(y, calibration, estimator="paper", **known).channels,
            "offgrid": best.channels,
            "genie": channels,
        }
        for name, each in estimates.items():
            yield (
                (name, "rate", bs * ms),
                spectral_efficiency(each, channels, data.noise_variance[0]),
            )
            if name != "genie":
                yield (name, "nmse", bs * ms), pooled_db(each, channels)


def draw(figures: dict[str, dict]) -> None:
    with style.styled():
        figure = Figure(figsize=(style.WIDTH, 0.8 + 2.5 * len(figures)))
        pilots, panels = (
            [bs * ms for bs, ms in BEAMS],
            figure.subplots(len(figures), 2, squeeze=False),
        )
        titles = {"nmse": "Pooled NMSE (dB)", "rate": "Spectral efficiency (bit/s/Hz)"}
        for (scene, values), row in zip(figures.items(), panels, strict=True):
            for axes, (kind, title) in zip(row, titles.items(), strict=True):
                for name, label in LABELS.items():
                    if (name, kind, pilots[0]) in values:
                        medians = [np.median(values[name, kind, count]) for count in pilots]
                        axes.plot(
                            np.divide(pilots, 2.56), medians, label=label, **style.series(name)
                        )
                axes.set(title=scene, ylabel=title, xlabel="Beam pairs, in % of the antenna pairs")
        style.shared_legend(figure, panels[0, 1], 3)
        style.save(figure, Path("overhead"))


def main() -> None:
    studies = {"combs": combs, "overhead": overhead}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("sources", nargs="+")
    parser.add_argument("--seeds", default="0,1,2,3,4")
    options, figures = parser.parse_args(), defaultdict(lambda: defaultdict(list))
    warnings.simplefilter("ignore")
    for source in options.sources:
        scene = read_trace(
            SHIPPED_TRACE if source == "shipped" else Path(source)
        ).place.name.title()
        for seed in map(int, options.seeds.split(",")):
            for case, value in studies[options.study](source, seed):
                figures[scene][case].append(value)
        for case, values in figures[scene].items():
            print(f"{scene}, {case}: {spread(values, '.2f')}", flush=True)
    if options.study == "overhead":
        draw(figures)


if __name__ == "__main__":
    main()
