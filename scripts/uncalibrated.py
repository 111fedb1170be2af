"""What the estimators make of pure noise, and of an array that has not been calibrated.

    python scripts/uncalibrated.py

It prints the share of observations of pure noise that get a confident position, and the median
position error of users in sight on the shipped trace, with nominal hardware.
"""

import warnings

import numpy as np

from mompnet_cli import Recovery, estimate, simulate
from mompnet_cli.physics.channels import white_noise

SHAPES = [(2, 1, 4), (3, 2, 8), (4, 1, 16), (8, 4, 32), (16, 8, 128), (128, 2, 64)]
ESTIMATORS = [Recovery(), Recovery(stop="false_alarm"), Recovery("offgrid")]


def from_noise() -> None:
    for shape in SHAPES:
        y, shares = white_noise((1000, *shape), 1, np.random.default_rng(2)), []
        for estimator in ESTIMATORS:
            for variance in (1, None):
                known = {"noise_variance": variance, "bs_position": [0, 0, 5]}
                found = estimate(y, estimator=estimator, **known).locations
                shares.append(np.mean((found.status == 0) & (found.confidence > 0.5)))
        print(f"Pure noise of {shape}: at most {max(shares):.1%} confident", flush=True)


def with_nominal_hardware() -> None:
    for seed in range(5):
        data, medians = simulate(source="shipped", seed=seed), {}
        rows = data.is_test
        known = {"user": data.user[rows], "noise_variance": data.noise_variance[rows]} | data.setup
        for name in ("paper", "offgrid"):
            found = estimate(data.observations[rows], estimator=name, **known).positions
            errors = np.linalg.norm(found - data.positions[rows, None], axis=2).min(axis=1)
            medians[name] = np.median(np.nan_to_num(errors, nan=np.inf)[data.line_of_sight[rows]])
        print(f"seed={seed}:", *(f"{name} {m:.2f} m" for name, m in medians.items()), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    from_noise()
    with_nominal_hardware()
