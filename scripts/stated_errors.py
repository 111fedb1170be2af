"""Plant faults, and compare the stated errors and confidences with the real ones.

    python scripts/stated_errors.py shipped runs/munich/paths.h5 --seeds 7,8
    python scripts/stated_errors.py shipped --only beam,control

Each case has 240 traced links at 15 dB, or 120 drawn from TR 38.901, and its noise is unknown. A
fault that a radio could develop later is estimated with the calibration from before. The *excess*
is the real squared error over the stated one, pooled. A position is confident and wrong as in
mistakes.py. The figures go to `--figures`.
"""

import argparse
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mistakes import LINE, LINKS, SNR_DB, Case, observe, position_errors

from mompnet_cli import Prior, calibrate, estimate, iq_imbalance, phase_noise, quantize, simulate
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.physics import codebooks
from mompnet_cli.physics.channels import energy, white_noise
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.layouts import panel
from mompnet_cli.physics.system import centred
from mompnet_cli.plots import style
from mompnet_cli.storage.paths import read_trace

SIXTEEN = replace(LINE, bs_antennas=16, ms_antennas=2)
KINDS = SOUND, GAPS, MISFIT, INVISIBLE = (
    "Sound data",
    "Something is not observed",
    "The model does not hold",
    "The fault passes for paths",
)
ROWS = np.arange(LINKS)[:, None, None, None]


def without(case: Case, where) -> Case:
    y = case.y.copy()
    y[where] = np.nan
    return replace(case, y=y)


def changed(case: Case, change) -> Case:
    """The channel itself is changed, so the change is to be estimated too."""
    return replace(case.through(change), channels=change(case.channels))


def behind(case: Case, w: np.ndarray, rng, factors=1) -> Case:
    beams = np.einsum("ba,nbmk->namk", w.conj(), case.channels) * factors
    y = beams + white_noise(beams.shape, case.variance, rng)
    return replace(case, y=y, earlier=None).telling(combiners=w)


def traced(trace, seed: int):
    rng, exact = np.random.default_rng([seed, 21]), {"prior": Prior(1.5)}
    line = observe(trace, seed, SIXTEEN, **exact)
    later, f = replace(line, earlier=line.y), SIXTEEN.offsets_hz
    flat = replace(SIXTEEN, bs_layout=panel(16, 4, 0.5))
    sweep = behind(line, codebooks.dft_sweep(SIXTEEN.designs[0], 16), rng)
    yield SOUND, "control: a ULA", later
    yield SOUND, "control: the paper's estimator", line.telling(estimator="paper")
    yield SOUND, "control: a planar array", observe(trace, seed, flat, **exact)
    yield SOUND, "control: a sweep of beams", replace(sweep, earlier=sweep.y)
    dense = observe(trace, seed, replace(SIXTEEN, offsets_hz=centred(128, 0.36e6)), **exact)
    dense = replace(dense, earlier=dense.y)
    yield SOUND, "control: half the band, denser", dense

    yield GAPS, "every second antenna lost", without(line, np.s_[:, 1::2])
    yield GAPS, "only the band's edges", without(later, np.s_[::3, ..., 4:-4])
    yield GAPS, "the band's last quarter lost", without(later, np.s_[..., 48:])
    yield GAPS, "empty observations", without(later, np.s_[::4])
    ports = np.add.outer(range(2), range(128)) % 2 == 1
    yield GAPS, "a comb for each port", without(dense, np.s_[..., ports])
    lost = np.arange(LINKS), rng.integers(16, size=LINKS)
    yield GAPS, "one beam lost", without(replace(sweep, earlier=sweep.y), lost)
    for count in (8, 4):
        w = codebooks.random_phases(16, count, 2, rng)
        yield GAPS, f"{count} random beams", behind(line, w, rng)
    four = observe(trace, seed, replace(SIXTEEN, bs_antennas=4), **exact)
    four = replace(four, variance=four.variance * 10 ** ((SNR_DB - 30) / 10)).through(lambda h: h)
    yield GAPS, "one of four antennas dead, 30 dB", without(four, np.s_[:, 3])
    yield GAPS, "* five neighbouring antennas lost", without(later, np.s_[::2, 5:10])
    yield GAPS, "* a notch of 24 subcarriers", without(later, np.s_[..., 20:44])
    yield GAPS, "* a quarter of the band each", without(later, _bands(line.y.shape))
    yield GAPS, "* half of all values lost", without(later, rng.random(line.y.shape) < 0.5)

    rough = observe(trace, seed, SIXTEEN, Impairments(), anchors=None, **exact)
    for estimator in ("offgrid", "paper"):
        yield MISFIT, f"uncalibrated, {estimator}", rough.telling(estimator=estimator, nominal=True)
    for name, distort in [
        ("phase noise", partial(phase_noise, std_deg=10)),
        ("IQ imbalance", partial(iq_imbalance, phase_deg=5)),
        ("three-bit ADCs", partial(quantize, bits=3)),
    ]:
        yield MISFIT, name, replace(later, y=distort(line.y, rng))
    yield MISFIT, "taps for subcarriers", changed(later, partial(np.fft.ifft, norm="ortho"))
    slipped = (rng.random(ROWS.shape) < 0.2) & (np.arange(16) == 0)[:, None, None]
    yield MISFIT, "a chain slips", changed(later, lambda h: h * _late(8e-9 * slipped, f))
    wider = observe(trace, seed, replace(SIXTEEN, offsets_hz=centred(68, 1.44e6)), **exact)
    cut = [np.delete(each, np.s_[30:34], 3) for each in (wider.y, wider.channels)]
    closed = replace(wider, y=cut[0], channels=cut[1])
    yield MISFIT, "null subcarriers deleted", closed.telling(frequencies_hz=trace.carrier_hz + f)
    noise = line.y - line.channels
    smooth = (noise + np.roll(noise, 1, 3) + np.roll(noise, -1, 3)) / 3**0.5
    yield MISFIT, "smoothed noise", replace(later, y=line.channels + smooth)
    yield MISFIT, "a common delay, with anchors", changed(line, lambda h: h * _late(10e-9, f))
    offsets_s = rng.uniform(0, 200e-9, ROWS.shape)
    jittered = changed(line, lambda h: h * _late(offsets_s, f)).telling(anchors=None)
    yield MISFIT, "a clock that jitters", jittered
    halves = 5e-9 * (np.arange(16) >= 8)[:, None, None]
    yield MISFIT, "* half the array is late", changed(later, lambda h: h * _late(halves, f))
    loud = 1 + 9 * (np.arange(16) == 5)[:, None, None]
    yield MISFIT, "* one noisy antenna", replace(later, y=line.channels + loud * noise)
    yield (
        MISFIT,
        "* a gain control",
        changed(later, lambda h: h / np.sqrt(energy(h))[ROWS] * np.sqrt(energy(h).mean())),
    )

    steps = np.exp(1j * rng.uniform(-0.5, 0.5, (LINKS, 1, 1, 4))).repeat(16, 3)
    yield INVISIBLE, "steps of phase in the band", later.through(lambda h: h * steps)
    gains = 10 ** (rng.normal(0, 2, (16, 1, 1)) / 20)
    yield INVISIBLE, "beams 2 dB off", behind(line, sweep.told["combiners"], rng, gains)
    other = np.roll(line.channels, 7, 0) * _late(0.5 / 1.44e6, f)
    yield INVISIBLE, "paths beyond a comb's window", without(later, np.s_[..., 1::2])
    yield INVISIBLE, "a second user", later.through(lambda h: h + other)


def _late(seconds, offsets_hz: np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * seconds * offsets_hz)


def _bands(shape: tuple) -> np.ndarray:
    return np.broadcast_to(np.arange(64) // 16 != ROWS % 4, shape)


def clustered(seed: int):
    def drawn(*keys: str) -> Case:
        sizes = "system.ms_antennas=1 system.subcarriers=48 system.pilot_spacing_hz=1.2e5"
        usual = f"source=umi trace.links=120 users=1 snr_db=20 noise=per_observation {sizes}"
        data = simulate(*usual.split(), *keys, seed=seed)
        told = data.setup | {"hardware": "full", "synchronized": False}
        return Case(data.channels, data.observations, 0, data.positions, told, data.line_of_sight)

    umi = drawn()
    later = replace(umi, earlier=umi.y)
    yield SOUND, "control: UMi", later
    yield SOUND, "control: CDL-C", drawn("source=cdl-c")
    yield GAPS, "UMi, the band's last quarter lost", without(later, np.s_[..., 36:])
    yield GAPS, "UMi, 8 random beams", drawn("system.bs_beams=8")
    four = drawn("system.bs_antennas=4", "snr_db=30")
    yield GAPS, "UMi, one of four antennas dead, 30 dB", without(four, np.s_[:, 3])
    crossed = drawn("system.bs_polarization=cross")
    yield GAPS, "UMi, a polarization lost", without(crossed, np.s_[::3, 8:])
    yield (
        GAPS,
        "* UMi, antennas drop out",
        without(later, np.random.default_rng(seed).random((120, 16)) < 0.15),
    )


def score(case: Case, calibrations: dict) -> dict:
    told, sound = dict(case.told), case.y if case.earlier is None else case.earlier
    if told.pop("nominal", False):
        del told["anchors"]
        found = estimate(case.y, **told)
    else:
        key = sound.tobytes(), told.get("estimator")
        if key not in calibrations:
            calibrations[key] = calibrate(sound, **told)
        found = estimate(case.y, calibrations[key])
    errors_m, is_confident, is_wrong = position_errors(found, case.users_m)
    is_sighted, uncertainty_m = is_confident & case.in_sight, found.locations.uncertainty_m
    total, has_fix = energy(case.channels).sum(), np.isfinite(errors_m)
    return {
        "real": 10 * np.log10(energy(found.channels - case.channels).sum() / total),
        "stated": 10 * np.log10(found.error_variances.sum() * case.channels[0].size / total),
        "located": is_sighted.sum() / max(case.in_sight.sum(), 1),
        "wrong": is_wrong.mean(),
        "of_confident": is_wrong.sum() / max(is_confident.sum(), 1),
        "caution": np.median(uncertainty_m[is_sighted]) / np.median(errors_m[is_sighted]),
        "confidences": found.locations.confidence[has_fix],
        "is_right": ((errors_m <= 2) | (errors_m <= 5 * uncertainty_m))[has_fix],
        "notices": sorted({notice.check for notice in found.doubts}),
    }


def errors_figure(scores: dict) -> Figure:
    figure = Figure(figsize=(4.2, 4.2))
    axes, ends = figure.subplots(), np.array([-45, 8])
    axes.fill_between(ends, ends - 3, ends + 3, color="0.9", label="Within 3 dB")
    for kind, marker in zip(KINDS, "os^x", strict=True):
        runs = [run for (own, _), each in scores.items() if own == kind for run in each]
        real, stated = ([run[name] for run in runs] for name in ("real", "stated"))
        axes.plot(real, stated, marker, markersize=4, alpha=0.7, linestyle="", label=kind)
    axes.set(xlabel="Real NMSE (dB)", ylabel="Stated NMSE (dB)", xlim=ends, ylim=ends)
    axes.legend(loc="upper left")
    return figure


def confidence_figure(scores: dict) -> Figure:
    figure = Figure(figsize=(4.2, 3.4))
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.7")
    for label, is_sound in [(SOUND, True), ("With a fault", False)]:
        runs = [
            run for (kind, _), each in scores.items() if (kind == SOUND) == is_sound for run in each
        ]
        stated, right = (
            np.concatenate([run[n] for run in runs]) for n in ("confidences", "is_right")
        )
        bins = np.digitize(stated, [0.05, 0.25, 0.5, 0.7, 0.9])
        points = [(stated[bins == n].mean(), right[bins == n].mean()) for n in np.unique(bins)]
        axes.plot(*zip(*points, strict=True), marker="o", label=label)
    axes.set(xlabel="Stated confidence", ylabel="Share of the positions that are right")
    axes.legend(loc="lower right")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("traces", nargs="+", help="`shipped`, or the paths.h5 of another scene")
    parser.add_argument("--seeds", default="7,8")
    parser.add_argument("--only", default="", help="parts of the cases' names, separated by commas")
    parser.add_argument("--figures", type=Path, default=Path("runs"))
    options, scores = parser.parse_args(), defaultdict(list)
    warnings.simplefilter("ignore")
    traces = [read_trace(SHIPPED_TRACE if n == "shipped" else Path(n)) for n in options.traces]
    for seed in map(int, options.seeds.split(",")):
        for cases in [*(traced(trace, seed) for trace in traces), clustered(seed)]:
            calibrations = {}
            for kind, title, case in cases:
                if any(part in title for part in options.only.split(",")):
                    scores[kind, title].append(run := score(case, calibrations))
                    figures = (f"{n} {v:.3g}" for n, v in run.items() if np.isscalar(v))
                    print(f"seed={seed} {title}:", *figures, *run["notices"], flush=True)
    print(
        "\n| Case | Excess (dB) | Located, of those in sight | Wrong, of all |\n|---|---|---|---|"
    )
    for (_, title), runs in scores.items():
        excess = [run["real"] - run["stated"] for run in runs]
        located, wrong = ([run[name] for run in runs] for name in ("located", "wrong"))
        print(
            f"| {title} | {min(excess):+.1f} to {max(excess):+.1f} | {min(located):.0%} to "
            f"{max(located):.0%} | {min(wrong):.1%} to {max(wrong):.1%} |"
        )
    if options.only:  # The figures need every kind of case.
        return
    options.figures.mkdir(parents=True, exist_ok=True)
    with style.styled():
        style.save(errors_figure(scores), options.figures / "stated_errors")
        style.save(confidence_figure(scores), options.figures / "confidence")


if __name__ == "__main__":
    main()
