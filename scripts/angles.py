"""AoAs with a few anchors, beside a beamformer and MUSIC: a measured panel, and simulated lines.

    git clone https://github.com/C2A2-at-Florida-Atlantic-University/icasp
    python scripts/angles.py panel icasp    # all 35 choices of three anchors, in five minutes
    python scripts/angles.py lines

The panel is the POWDER-RENEW platform's, in an anechoic chamber. Its data comes with S. Mazokha,
S. Naderi, G. I. Orfanidis, G. Sklivanitis, D. A. Pados and J. O. Hallstrom, "Single-sample
direction-of-arrival estimation for fast and robust 3D localization with real measurements from a
massive MIMO system", ICASSP 2023. Both studies use only the commands, and write to runs/angles.
"""

import argparse
import contextlib
import io
from collections import defaultdict
from itertools import combinations
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from scipy.io import loadmat

from mompnet_cli.cli.main import main as command
from mompnet_cli.common import console
from mompnet_cli.plots import style

LABELS = {"learned": "MOMPnet", "beamformer": "Beamformer", "music": "MUSIC"}
CARRIER_HZ, SPACING_HZ = 3.55e9, 5e6 / 64
COLUMNS_M, ROWS_M = 0.07935, 0.06668
DIRECTIONS = (1, 3, 4, 5, 6, 7, 8)  # The second has an SNR near 0 dB.
SUBCARRIERS = np.r_[-26:0, 1:27]
# IEEE 802.11's long training symbol on those subcarriers.
TRAINING = np.array([int(f"{s}1") for s in "++--++-+-++++++--++-+-+++++--++-+-+-----++--+-+-++++"])


def mompnet(name: str, folder: Path, *keys: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if command([name, f"run_dir={folder}", *keys]):
            raise SystemExit(1)


def import_arrays(folder: Path, **arrays: object) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(folder / "measured.npz", **arrays)
    keys = f"source={folder / 'measured.npz'}", "test_fraction=0", "hardware=full"
    mompnet("import", folder, *keys, "localization.synchronized=false")


def scored(folder: Path, anchors: np.ndarray | None, *keys: str) -> dict[str, np.ndarray]:
    """The arrays under `directions` in results.h5, after training with rows of `anchors`."""
    if anchors is not None:
        header = "observation,azimuth_deg,zenith_deg"
        np.savetxt(folder / "known.csv", anchors, delimiter=",", header=header, comments="")
    if "model=nominal" not in keys:
        mompnet("train", folder, *[f"anchors={folder / 'known.csv'}"] * (anchors is not None))
    mompnet("evaluate", folder, "evaluate.compare=[]", "evaluate.figures=false", *keys)
    with h5py.File(folder / "results.h5") as file:
        names: list[str] = []
        file["directions"].visit(names.append)
        items = ((name, file["directions"][name]) for name in names)
        return {name: item[()] for name, item in items if isinstance(item, h5py.Dataset)}


def read_panel(checkout: Path, directions: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What `mompnet import` takes: a channel for each frame, and the true angles."""
    data = checkout / "data"
    # A reference emitter has aligned the antennas within each row. These phases align the rows.
    row_phases = loadmat(data / "iao_cols.mat")["median_offsets_final"][:, 0]
    channels, angles = [], []
    for number in directions:
        file, twin = (loadmat(data / f"client_x{number}_for_{each}.mat") for each in ("az", "elev"))
        frames = np.array([file[name] for name in file if name.startswith("output_samples")])
        symbols = np.fft.fft(frames.reshape(*frames.shape[:3], 2, 64)).mean(axis=3)
        turns = np.exp(1j * np.append(0, row_phases[number - 1]))[:, None, None]
        channels += [*(turns * symbols[..., SUBCARRIERS] / TRAINING)]
        # The files give minus the angle from straight down.
        angles += [(file["output_az"].item(), 180 + twin["output_elev"].item())] * len(frames)
    rows, columns = np.indices(channels[0].shape[:2])
    metres = np.dstack([0 * rows, -COLUMNS_M * columns, -ROWS_M * rows])
    return {
        "observations": np.array(channels),
        "bs_antenna_positions": metres * CARRIER_HZ / 299_792_458,
        "frequencies_hz": CARRIER_HZ + SPACING_HZ * SUBCARRIERS,
        "azimuth_deg": np.array(angles)[:, 0],
        "zenith_deg": np.array(angles)[:, 1],
    }


def mean_errors(results: dict[str, np.ndarray], name: str) -> tuple[float, float]:
    """In degrees: the angle that the cosines' error would be at broadside, and the true angle."""
    gaps = np.linalg.norm(results[f"{name}/cosines"] - results["true"], axis=1)
    return np.degrees(np.nan_to_num(gaps, nan=1)).mean(), results[f"{name}/error"].mean()


def panel(
    checkout: Path, folder: Path, directions: tuple[int, ...] = DIRECTIONS, every: int = 1
) -> dict:
    """With `every`-th choice of anchors."""
    arrays = read_panel(checkout, directions)
    import_arrays(folder, **arrays)
    table = np.column_stack([arrays["azimuth_deg"], arrays["zenith_deg"]])
    places = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    none, blind = scored(folder, None, "model=nominal"), scored(folder, None)
    errors, deviations = defaultdict(list), []
    errors["No calibration"].append(mean_errors(none, "learned"))
    errors["MOMPnet, no anchors"].append(mean_errors(blind, "learned"))
    choices = list(combinations(range(len(directions)), 3))[::every]
    for choice in console.track("Choices of anchors", choices, len(choices)):
        rows = np.flatnonzero(np.isin(places, choice))
        results = scored(folder, np.column_stack([rows, table[rows]]))
        for name, label in LABELS.items():
            errors[label].append(mean_errors(results, name))
        misses = results["learned/cosines"] - results["true"]
        deviations.append(np.abs(misses) / results["learned/uncertainty"])
    rows = [
        [label, *(f"{np.median(x):.2f} ({min(x):.1f} to {max(x):.1f})" for x in np.transpose(own))]
        for label, own in errors.items()
    ]
    title = "Mean error of the other directions in degrees: median (range) over choices of anchors"
    console.table(title, ["", "as at broadside", "true angle"], rows)
    one, two = (np.mean(np.concatenate(deviations) <= k) for k in (1, 2))
    console.say(
        f"{one:.0%} of the errors are within the uncertainty, and {two:.0%} within twice it."
    )
    draw(errors, folder / "figures" / "measured_panel")
    return errors


def draw(errors: dict, stem: Path) -> None:
    with style.styled():
        figure = Figure(figsize=(style.WIDTH / 1.5, 2.8))
        axes = figure.subplots()
        for name, label in LABELS.items():
            own = np.sort(np.array(errors[label])[:, 0])
            axes.plot(own, np.arange(1, len(own) + 1), label=label, **style.series(name))
        axes.axvline(errors["No calibration"][0][0], color="grey", ls=":", label="No calibration")
        axes.set(xlabel="Mean error of the other directions, as at broadside (°)")
        axes.set(ylabel="Choices of three anchors\nwith at most that error")
        style.shared_legend(figure, axes)
        stem.parent.mkdir(exist_ok=True)
        style.save(figure, stem)


def line(antennas: int, rng: np.random.Generator, count: int = 200) -> dict[str, np.ndarray]:
    """Sources within 60° of broadside at one frequency and 20 dB, each with an echo 20 dB down.

    The antennas have any phases, amplitudes from 0.7 to 1, positions that are 0.05 wavelengths
    off, and a coupling of 0.15 with their neighbours.
    """
    positions = (np.arange(antennas) - (antennas - 1) / 2) / 2 + rng.normal(0, 0.05, antennas)
    gains = rng.uniform(0.7, 1, antennas) * np.exp(2j * np.pi * rng.random(antennas))
    neighbours = np.eye(antennas, k=1) + np.eye(antennas, k=-1)
    coupling = np.eye(antennas) + 0.15 * np.exp(2j * np.pi * rng.random()) * neighbours
    azimuths = rng.uniform(-60, 60, (count, 2))
    waves = np.exp(2j * np.pi * np.sin(np.radians(azimuths))[..., None] * positions)
    paths = np.exp(2j * np.pi * rng.random((count, 2))) * [1, 0.1]
    y = np.vecmat(paths, waves) @ coupling * gains
    y += np.sqrt(0.005 * np.mean(np.abs(y) ** 2)) * rng.normal(size=(*y.shape, 2)) @ [1, 1j]
    return {"observations": y[..., None, None], "azimuth_deg": azimuths[:, 0]}


def five_anchors(azimuths_deg: np.ndarray, zeniths_deg: np.ndarray | float = 90) -> np.ndarray:
    """One from the middle of each fifth of the azimuths."""
    rows = [share[len(share) // 2] for share in np.array_split(np.argsort(azimuths_deg), 5)]
    return np.column_stack(
        np.broadcast_arrays(np.arange(len(azimuths_deg)), azimuths_deg, zeniths_deg)
    )[rows]


def lines(folder: Path, seeds: range) -> None:
    rows = []
    for antennas in (4, 6, 8, 12, 16):
        medians = []
        for seed in seeds:
            arrays = line(antennas, np.random.default_rng([antennas, seed]))
            import_arrays(folder, **arrays)
            results = scored(folder, five_anchors(arrays["azimuth_deg"]))
            medians.append([np.median(results[f"{name}/error"]) for name in LABELS])
        ranges = (
            f"{np.median(x):.2f} ({min(x):.2f} to {max(x):.2f})" for x in np.transpose(medians)
        )
        rows.append([antennas, *ranges])
    title = "Median AoA error in degrees: median (range) over the seeds"
    console.table(title, ["antennas", *LABELS.values()], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["panel", "lines"])
    parser.add_argument("checkout", nargs="?", type=Path, help="of the panel's data")
    parser.add_argument("--seeds", type=int, nargs=2, default=[10, 15], help="from, and up to")
    options = parser.parse_args()
    folder = Path("runs/angles") / options.study
    if options.study == "lines":
        lines(folder, range(*options.seeds))
    elif options.checkout is None:
        parser.error("panel needs the folder of a checkout")
    else:
        panel(options.checkout, folder)


if __name__ == "__main__":
    main()
