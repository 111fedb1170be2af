"""What each shipped distortion costs as it grows, in the paper's setting at an SNR of 15 dB.

    python scripts/distortions.py [--seeds 3] [--links 300]

Each estimator calibrates itself on the distorted observations. It is told the variance of the
noise and the distortion, as in `mompnet run`, or it measures the noise, as on imported data.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli import calibrate, estimate, simulate
from mompnet_cli.common import console
from mompnet_cli.plots import style

# For each distortion: the argument that grows, its label and its values.
SWEEPS = {
    "phase_noise": ("std_deg", "Phase noise over a symbol (°)", [0, 10, 20, 40]),
    "iq_imbalance": ("phase_deg", "IQ phase imbalance (°)", [0, 5, 10, 20]),
    "quantize": ("bits", "Bits of the ADCs", [12, 5, 3, 2]),
}
LS = "Least squares"
# For each other curve: its look, the estimator, and whether it is told that variance.
METHODS = {
    "MOMPnet": (style.series("learned"), "paper", True),
    "Off-grid MOMPnet": (style.series("offgrid"), "offgrid", True),
    "Off-grid, noise measured": (style.series("offgrid", variant=1), "offgrid", False),
}


def errors_db(distortion: dict, seed: int, links: int) -> dict[str, float]:
    """The pooled NMSE on the test set."""
    keys = {"trace": {"links": links}, "impairments": {"distortions": {"only": distortion}}}
    data = simulate(source="shipped", snr_db=15, seed=seed, **keys)
    y, test, truth = data.observations, data.is_test, data.channels[data.is_test]
    estimates = {LS: y[test]}
    for name, (_, estimator, is_told) in METHODS.items():
        earlier, later = (data.noise_variance[rows] if is_told else None for rows in (~test, test))
        users = data.user[~test], data.user[test]
        model = calibrate(y[~test], user=users[0], estimator=estimator, noise_variance=earlier)
        estimates[name] = estimate(y[test], model, user=users[1], noise_variance=later).channels
    return {
        name: 20 * np.log10(np.linalg.norm(own - truth) / np.linalg.norm(truth))
        for name, own in estimates.items()
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--links", type=int, default=300)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with style.styled():
        figure = Figure(figsize=(style.WIDTH, 3))
        for axes, (target, (argument, label, values)) in zip(
            figure.subplots(1, 3, sharey=True), SWEEPS.items(), strict=True
        ):
            found = {name: np.zeros((options.seeds, len(values))) for name in [LS, *METHODS]}
            for seed, index in np.ndindex(options.seeds, len(values)):
                distortion = {"_target_": f"mompnet_cli.{target}", argument: values[index]}
                for name, error in errors_db(distortion, seed, options.links).items():
                    found[name][seed, index] = error
            rows = []
            for name, errors in found.items():
                look = METHODS[name][0] if name in METHODS else style.series("ls")
                median = np.median(errors, axis=0)
                reach = np.abs([errors.min(axis=0), errors.max(axis=0)] - median)
                axes.errorbar(values, median, reach, label=name, capsize=2, **look)
                rows.append([name, *(f"{each:.1f}" for each in median)])
            axes.set(xlabel=label, xticks=values)
            axes.xaxis.set_inverted(values[0] > values[-1])
            console.table(label, ["", *map(str, values)], rows)
        figure.axes[0].set_ylabel("Pooled NMSE (dB)")
        style.shared_legend(figure, figure.axes[0], columns=4)
        style.save(figure, Path("runs", "distortions"))
    console.say("Wrote runs/distortions.png.")


if __name__ == "__main__":
    main()
