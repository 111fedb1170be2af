"""MOMPnet beside Sionna's estimators on 3GPP TR 38.901 channels: all tables and figures.

    python scripts/tr38901.py                    # all three studies, in about an hour
    python scripts/tr38901.py link --seeds 4     # one of nmse, panel and link

Every calibration uses `hardware=full` on noisy data alone. The figures go to runs/tr38901.
"""

import argparse
import tempfile
import warnings
from collections import defaultdict
from itertools import product
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from uplink import (
    ANTENNAS,
    CARRIER_HZ,
    USERS,
    Uplink,
    covariances,
    flat_lmmse,
    phy,
    sionna_lmmse,
    tf,
)

from mompnet_cli import (
    Calibration,
    Recovery,
    SionnaChannelEstimator,
    calibrate,
    estimate,
    simulate,
    slot_observations,
)
from mompnet_cli.cli.main import main as command
from mompnet_cli.common import console
from mompnet_cli.evaluation.bounds import genie
from mompnet_cli.evaluation.lmmse import KroneckerLmmse
from mompnet_cli.evaluation.wiener import WienerFilter
from mompnet_cli.physics.channels import energy
from mompnet_cli.plots import style
from mompnet_cli.reproduction.numbers import spread
from mompnet_cli.storage.paths import read_trace

SNRS_DB, SPEEDS, MODELS = (0, 10, 20), (1, 15), ("umi", "cdl-c", "cdl-d")
TRAINED, TESTED, FOR_COVARIANCES = 200, 100, 1000  # links
SLOTS = 48, 24, 96  # to calibrate from, to test on, and to fit Sionna's covariances to
LABELS = {
    "ls": "Least squares",
    "threshold": "FFT threshold",
    "lmmse": "Sionna's LMMSE",
    "kronecker": "Kronecker LMMSE",
    "wiener": "Wiener filter",
    "learned": "Off-grid MOMPnet",
    "genie": "Genie LMMSE",
}
ON_THE_LINK = {name: LABELS[name] for name in ("ls", "lmmse", "learned")} | {
    "pilots alone": "The same, pilots alone",
    "genie": "Perfect CSI",
}
LOOKS = {
    "Least squares": style.series("ls"),
    "Kronecker LMMSE": style.series("lmmse"),
    "Wiener filter": style.series("wiener"),
    "Off-grid MOMPnet": style.series("offgrid"),
    "The same, pilots alone": style.series("offgrid", variant=1),
    "Genie LMMSE": style.series("genie_lmmse"),
}
TRAIN, TEST = np.s_[:TRAINED], np.s_[TRAINED:]
FOLDER = tempfile.TemporaryDirectory()


def drawn(model: str, seed: int, links: int = TRAINED + TESTED) -> Path:
    folder = Path(FOLDER.name, f"{model}-{seed}")
    keys = f"source={model}", f"trace.seed={seed}", f"trace.links={links}", f"run_dir={folder}"
    if not folder.exists():
        assert command(["trace", *keys]) == 0
    return folder / "paths.h5"


def observed(paths: Path, seed: int, snr_db: float, **system):
    """With the paper's impairments, and every link at the same SNR."""
    keys = {"seed": seed, "snr_db": snr_db, "noise": "per_observation", "users": 4}
    system = {"subcarriers": 64, "ms_antennas": 2} | system
    return simulate(source=paths, system=system, **keys)


def mean_db(errors: np.ndarray, channels: np.ndarray) -> float:
    return 10 * np.log10(np.mean(errors / energy(channels)))


def self_calibrated(y: np.ndarray, users: np.ndarray, setup: dict):
    calibration = calibrate(y[TRAIN], user=users[TRAIN], hardware="full", **setup)
    return calibration, estimate(y[TEST], calibration, user=users[TEST])


def by_sionna(data, others: np.ndarray) -> list[np.ndarray]:
    """Its LMMSE in both orders, with covariances from the true channels of `others`. As in its
    tutorial, every channel has unit power."""

    def levels(h):
        return np.sqrt(energy(h) / h[0].size, dtype=np.float32)[:, None, None, None]

    def streams(h):
        return h.swapaxes(1, 2).reshape(-1, h.shape[1], 1, h.shape[3])

    y, level = data.observations[TEST], levels(data.channels[TEST])
    no, results = data.noise_variance[TEST][0] / level[0].item() ** 2, []
    for order in ("t-f-s", "s-t-f"):
        lmmse = tf.function(flat_lmmse(streams(others / levels(others)), order))
        found = [lmmse(part, no)[0] for part in np.split(streams(y / level)[:, None], 10)]
        results.append(np.reshape(found, y.swapaxes(1, 2).shape).swapaxes(1, 2) * level)
    return results


def by_simple_methods(data, system) -> dict[str, list[np.ndarray]]:
    """Each is given the true noise variances. The threshold is that of the manual's example, at
    several levels."""
    y, variances = data.observations[TEST], data.noise_variance[TEST]
    taps = np.fft.fftn(y, axes=(1, 2, 3), norm="ortho")
    powers = np.abs(taps) ** 2 / variances[:, None, None, None]
    kept = (taps * (powers > level) for level in (1, 2, 4, 8))
    lmmse = KroneckerLmmse()
    lmmse.fit([(data.observations[TRAIN], data.noise_variance[TRAIN])])
    return {
        "threshold": [np.fft.ifftn(each, axes=(1, 2, 3), norm="ortho") for each in kept],
        "kronecker": [lmmse(y, variances)],
        "wiener": [WienerFilter(Calibration.nominal(system, ["0"], Recovery()))(y, variances)],
    }


def nmse(seed: int):
    for model, snr_db in product(MODELS, SNRS_DB):
        data, trace = observed(drawn(model, seed), seed, snr_db), read_trace(drawn(model, seed))
        y, channels, users = data.observations[TEST], data.channels[TEST], data.user[TEST]
        calibration, found = self_calibrated(data.observations, data.user, data.setup)
        others = observed(drawn(model, 1000, FOR_COVARIANCES), seed, snr_db).channels

        def by_genie(row, system=calibration.system, data=data, trace=trace):
            paths = trace.links.take(np.array([row])).multipath(system, trace.place.site)
            known = (each[[row]] for each in (data.user, data.observations, data.noise_variance))
            return genie(system, data.hardware, paths, *known)[0]

        every = {
            "ls": [y],
            "lmmse": by_sionna(data, others),
            **by_simple_methods(data, calibration.system),
            "learned": [found.channels],
            "genie": [np.array([*map(by_genie, TRAINED + np.arange(len(users)))])],
        }
        scores = {
            n: min(mean_db(energy(e - channels), channels) for e in each)
            for n, each in every.items()
        }
        best = min(score for name, score in scores.items() if name not in ("learned", "genie"))
        scores["lead on the best baseline"] = best - scores["learned"]
        stated = mean_db(found.error_variances * y[0].size, channels)
        ours, true = calibration.hardware.bs.gains[0], data.hardware.bs.gains[0]
        match = np.abs(np.fft.fft(ours * true.conj(), 2**14)).max() ** 2  # at the best linear phase
        gains = 10 * np.log10(1 - match / (np.vdot(ours, ours) * np.vdot(true, true)).real)
        scores["stated - real"] = stated - scores["learned"]
        is_doubted = any(notice.check == "directions" for notice in calibration.doubts)
        yield (model, snr_db), scores | {"gains": gains, "notice of few directions": is_doubted}


def panel(seed: int):
    """A 4×4×2 panel and a dual-polarized MS, against one pair of polarizations at a time."""
    ports = {"bs_antennas": 32, "bs_rows": 4, "bs_polarization": "cross", "ms_polarization": "VH"}
    data = observed(drawn("umi", seed), seed, 10, **ports)
    channels, setup = data.channels[TEST], data.setup
    together, apart = self_calibrated(data.observations, data.user, setup)[1], 0 * channels
    for slant in np.unique(setup["bs_slants_deg"]):
        own = setup["bs_slants_deg"] == slant
        known = {"bs_antenna_positions": setup["bs_antenna_positions"][own], "hardware": "full"}
        # Each MS port counts as a user of its own, so that both teach the BS.
        y = data.observations[:, own].swapaxes(1, 2)[:, :, :, None]
        train, test = (y[rows].reshape(-1, *y.shape[2:]) for rows in (TRAIN, TEST))
        found = estimate(test, calibrate(train, frequencies_hz=data.frequencies_hz, **known))
        apart[:, own] = found.channels.reshape(y[TEST].shape)[:, :, :, 0].swapaxes(1, 2)
    found = {"together": together.channels, "apart": apart}
    scores = {name: mean_db(energy(each - channels), channels) for name, each in found.items()}
    yield ("umi", 10), scores | {"gain": scores["apart"] - scores["together"]}


def link(seed: int):
    phy.config.seed, rng, uplink = seed, np.random.default_rng(seed), Uplink()
    gains = rng.uniform(0.6, 1, ANTENNAS) * np.exp(1j * rng.uniform(-0.4, 0.4, ANTENNAS))
    gains = (gains / np.sqrt(np.mean(np.abs(gains) ** 2))).astype("c8")
    earlier, ours = uplink.draw(SLOTS[0], SPEEDS[0]).through(gains), {}
    for snr_db in SNRS_DB:
        known = slot_observations(uplink.grid, uplink.send(earlier, 10 ** (-snr_db / 10))[1])
        calibration = calibrate(**known, carrier_hz=CARRIER_HZ, hardware="full")
        print(seed, snr_db, "notices:", [notice.check for notice in calibration.doubts])
        ours[snr_db] = SionnaChannelEstimator(uplink.grid, calibration)
    plain = tf.function(phy.ofdm.LSChannelEstimator(uplink.grid, "lin"))
    is_pilot = np.array(uplink.grid.pilot_pattern.mask, bool)[0, 0]
    for speed in SPEEDS:
        tested = uplink.draw(SLOTS[1], speed).through(gains)
        others = uplink.draw(SLOTS[2], speed).through(gains).channels
        fitted = covariances(others.swapaxes(2, 3).reshape(-1, ANTENNAS, *others.shape[-2:]))
        lmmse = tf.function(sionna_lmmse(uplink.grid, fitted))
        for snr_db in SNRS_DB:
            no, scores = np.float32(10 ** (-snr_db / 10)), defaultdict(list)
            for paths in map(tested.take, np.arange(SLOTS[1]).reshape(-1, 4)):
                h, (bits, y, interference) = paths.channels, uplink.send(paths, no)
                estimators = {"ls": plain, "lmmse": lmmse, "learned": ours[snr_db]}
                found = {name: each(y, tf.constant(no)) for name, each in estimators.items()}
                found["pilots alone"] = ours[snr_db](y * is_pilot, no)
                # Perfect CSI includes the power of the interference in each slot.
                leaked = np.mean(np.abs(interference) ** 2, axis=(1, 2, 3, 4), keepdims=True)
                found["genie"] = h, leaked[..., None, None] / USERS
                for name, (h_hat, err_var) in found.items():
                    known = h_hat, tf.broadcast_to(err_var, h.shape)
                    scores[name].append(uplink.spectral_efficiency(h, interference, *known, no))
                    wrong = uplink.decode(y, *known, tf.constant(no)).numpy() != bits
                    scores[f"BLER {name}"].append(wrong.any(axis=-1).mean())
                h_hat, err_var = map(np.asarray, found["learned"])
                scores["stated"].append(err_var.mean())
                scores["real"].append(np.mean(np.abs(h_hat - h) ** 2))
            means = {name: np.mean(values) for name, values in scores.items()}
            for name in ("pilots alone", "learned"):
                gap = means["genie"] - means["lmmse"]
                means[f"gap closed by {name}"] = (means[name] - means["lmmse"]) / gap
            means["stated - real"] = 10 * np.log10(means.pop("stated") / means.pop("real"))
            yield (f"{speed} m/s", snr_db), means


def draw(results: dict, rows: dict[str, str], labels: dict[str, str], stem: Path) -> None:
    """A row of panels for each prefix in `rows`, and a column for each case."""
    cases = list(dict.fromkeys(case for case, _ in results))
    with style.styled():
        figure = Figure(figsize=(style.WIDTH, 0.5 + 2.3 * len(rows)))
        panels = figure.subplots(len(rows), len(cases), squeeze=False, sharey="row")
        for row, (prefix, title) in zip(panels, rows.items(), strict=True):
            row[0].set_ylabel(title)
            for axes, case in zip(row, cases, strict=True):
                for name, label in labels.items():
                    means = [np.mean(results[case, snr][prefix + name]) for snr in SNRS_DB]
                    axes.plot(
                        SNRS_DB, means, label=label, **LOOKS.get(label) or style.series(label)
                    )
                title = {"umi": "UMi", "cdl-c": "CDL-C", "cdl-d": "CDL-D"}.get(case, case)
                axes.set(title=title, xlabel="SNR (dB)", xticks=SNRS_DB)
        style.shared_legend(figure, panels[0, 0])
        stem.parent.mkdir(parents=True, exist_ok=True)
        style.save(figure, stem)


def main() -> None:
    studies = {study.__name__: study for study in (nmse, panel, link)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(studies)}; default: all")
    parser.add_argument("--seeds", default="4,5,6")
    options = parser.parse_args()
    if unknown := set(options.studies) - set(studies):
        parser.error(f"there is no study {unknown.pop()}")
    warnings.simplefilter("ignore")
    for name in options.studies or studies:
        results = defaultdict(lambda: defaultdict(list))
        for seed in map(int, options.seeds.split(",")):
            for case, scores in studies[name](seed):
                print(seed, case, {k: round(float(v), 3) for k, v in scores.items()}, flush=True)
                for key, value in scores.items():
                    results[case][key].append(value)
        for (case, snr_db), scores in results.items():
            figures = (f"{key} {spread(values, '.2f')}" for key, values in scores.items())
            console.say(f"{name}, {case}, {snr_db} dB: {'; '.join(figures)}")
        stem = Path("runs", "tr38901", name)
        if name == "nmse":
            draw(results, {"": "Mean NMSE (dB)"}, LABELS, stem)
        if name == "link":
            rows = {"": "Spectral efficiency (bit/s/Hz)", "BLER ": "Block error rate"}
            draw(results, rows, ON_THE_LINK, stem)


if __name__ == "__main__":
    main()
