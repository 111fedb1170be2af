"""Large arrays with exact waves: the channels' error, and ranges without a clock.

    python scripts/large_arrays.py nmse --arrays 32,128,256,16x4 --seeds 1,2,3
    python scripts/large_arrays.py ranges

Each BS observes 240 links of the shipped trace at 15 dB, through the paper's impairments, with
4 MS antennas and 128 subcarriers over 184 MHz. It is calibrated off the grid on 160 of them. The
exact waves are computed here, from each antenna's distance, and not by the package. Times are
those of the processor.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli import Calibration, Prior, Training, calibrate, estimate
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.physics import layouts
from mompnet_cli.physics.channels import energy, noise_variances, synthesize
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.simulation import add_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.physics.vectors import unit
from mompnet_cli.plots import style
from mompnet_cli.storage.paths import read_trace

LINKS, TRAINED, SNR_DB, ANCHORS = 240, 160, 15, 5
OFFSETS_HZ = centred(128, 1.44e6)


def spherical(points: np.ndarray, cosines: np.ndarray, radius, relative) -> np.ndarray:
    """At `points` (N, C), (N, S), for a source so many wavelengths away and these frequencies."""
    squares = radius**2 - 2 * radius * points @ cosines + np.sum(points**2, axis=1)
    distances = np.sqrt(squares)[:, None]
    return radius / distances * np.exp(-2j * np.pi * (distances - radius) * relative)


def exact_atom(system: System, hardware: Hardware, coordinates: np.ndarray, radius) -> np.ndarray:
    relative = 1 + system.offsets_hz / system.carrier_hz
    bs, ms = (
        array.manifold().matrix[0]
        @ spherical(array.points[0], system.cosines(coordinates, end), radius, relative)
        for end, array in enumerate((hardware.bs, hardware.ms))
    )
    cycles = system.delays(coordinates) * system.offsets_hz / system.pilot_spacing_hz
    return bs[:, None] * (ms * np.exp(-2j * np.pi * cycles))


def exact_channels(system: System, hardware: Hardware, paths: Multipath) -> np.ndarray:
    """Each path is a spherical wave from the image of its far end, at every subcarrier's own
    wavelength."""
    channels = np.zeros((len(paths.counts), *system.shape), np.complex64)
    radii = system.delays(paths.coordinates) * system.max_range_m / system.wavelength_m
    for at in zip(*np.nonzero(paths.present), strict=True):
        atom = exact_atom(system, hardware, paths.coordinates[at], radii[at])
        channels[at[0]] += paths.gains[at] * atom
    return channels


def polar_omp(y: np.ndarray, variance: float, system: System, hardware: Hardware, nearest: float):
    """OMP with the true hardware, on a grid of directions and curvatures that reaches to the
    `nearest` user. It stops at the noise, or at 60 atoms."""
    points, directions = hardware.bs.points[0], system.axes[0].grid(8)
    step = 1 / (4 * np.sum(points**2, axis=1).max())  # an eighth of a cycle at the rim
    radii = 1 / (np.arange(0, 1 / nearest + step, step) + 1e-9)
    waves = [spherical(points, u, radius, 1)[:, 0] for radius in radii for u in directions]
    others = zip(system.manifolds(hardware.blocks)[1:], system.axes[1:], strict=True)
    atoms = [waves @ hardware.bs.manifold().matrix[0].T]
    atoms += [manifold.response(axis.grid(10)[None])[0] for manifold, axis in others]
    bs, ms, delays = (unit(each).astype(np.complex64) for each in atoms)
    threshold = np.log(np.prod(system.shape) * len(radii) / 0.01) * variance

    def best(dictionary: np.ndarray, signal: np.ndarray) -> np.ndarray:
        return dictionary[np.abs(dictionary @ signal.conj()).argmax()]

    def one(observation: np.ndarray) -> np.ndarray:
        left, basis = observation.copy(), np.zeros((60, observation.size), np.complex64)
        for count in range(len(basis)):
            taps = np.fft.ifft(left, 2 * left.shape[2])
            pairs = taps[..., np.sum(np.abs(taps) ** 2, axis=(0, 1)).argmax()]
            at_ms = best(ms, np.linalg.svd(pairs, full_matrices=False)[2][0])
            for _ in range(2):
                at_bs = best(bs, pairs @ at_ms.conj())
                beam = np.tensordot(at_bs.conj(), left, 1)
                delay = best(delays, at_ms.conj() @ beam)
                at_ms, pairs = best(ms, beam @ delay.conj()), left @ delay.conj()
            atom = np.einsum("b,m,s->bms", at_bs, at_ms, delay).ravel()
            atom = unit(atom - (basis[:count] @ atom.conj()).conj() @ basis[:count])
            if abs(gain := np.vdot(atom, left)) ** 2 < threshold:
                break
            basis[count], left = atom, left - gain * atom.reshape(left.shape)
        return observation - left

    return np.array([*map(one, y)])


def drawn(array: str, seed: int):
    """The system, its hardware and the links of one run."""
    columns, rows = (*map(int, array.split("x")), 1)[:2]
    layout = None if rows == 1 else layouts.panel(columns * rows, rows, 0.5)
    system = System(columns * rows, 4, OFFSETS_HZ, bs_layout=layout)
    rng, trace = np.random.default_rng(seed), read_trace(SHIPPED_TRACE)
    hardware = Impairments().apply(system.nominal(), rng, system)
    return system, hardware, trace.links.take(rng.permutation(len(trace.links))), trace.place.site


def calibrated(y: np.ndarray, system: System, **options) -> Calibration:
    options |= {"frequencies_hz": system.frequencies_hz, "bs_antenna_positions": system.bs_layout}
    return calibrate(y[:TRAINED], estimator="offgrid", **options)


def nmse(array: str, seed: int) -> None:
    system, hardware, links, site = drawn(array, seed)
    paths = links.take(np.arange(LINKS)).multipath(system, site)
    plane = synthesize(system, hardware, paths, np.zeros(LINKS, int), np.complex64)
    variance = noise_variances(energy(plane), system.observed_size, SNR_DB)[0]
    for name, channels in [("plane", plane), ("exact", exact_channels(system, hardware, paths))]:
        y = add_noise(channels, np.full(LINKS, variance), seed, np.arange(LINKS))
        started, truth = time.process_time(), channels[TRAINED:]
        calibration = calibrated(
            y, system, noise_variance=variance, training=Training(batch_size=40)
        )
        trained = time.process_time()
        found = estimate(y[TRAINED:], calibration, noise_variance=variance)
        seconds = (
            f"{trained - started:.1f} s to train, {time.process_time() - trained:.1f} s to estimate"
        )
        error, stated = energy(found.channels - truth).sum(), found.error_variances.sum()
        print(
            f"{array} seed={seed} {name}: {10 * np.log10(error / energy(truth).sum()):.1f} dB, "
            f"{10 * np.log10(error / (stated * truth[0].size)):+.1f} dB over the stated, "
            f"{found.paths.counts.mean():.1f} paths, {seconds}, {calibration.recovery.waves}",
            [notice.check for notice in found.doubts],
            flush=True,
        )
    nearest = links.delays_s.min() * system.carrier_hz
    error = energy(polar_omp(y[TRAINED:], variance, system, hardware, nearest) - truth).sum()
    print(f"{array} seed={seed} polar OMP: {10 * np.log10(error / energy(truth).sum()):.1f} dB")


def range_bound_m(system: System, hardware: Hardware, paths: Multipath, row: int, variance: float):
    """Cramér and Rao's, on the radius of the first path. The hardware is known, and every path's
    gain, angles, delay and radius are not. Paths within a fifth of a cell in all count as one."""
    own, gains = paths.coordinates[row, : paths.counts[row]], paths.gains[row]
    cells = np.array([*2 / np.array(system.shape[:2]), system.delay_cell])
    radii, columns = system.delays(own) * system.max_range_m / system.wavelength_m, []
    order = np.argsort(radii)
    for place, k in enumerate(order):
        if (np.abs(own[order[:place]] - own[k]) < cells / 5).all(axis=1).any():
            continue
        atom = exact_atom(system, hardware, own[k], radii[k])
        moved = [exact_atom(system, hardware, own[k], radii[k] * (1 + 1e-6))]
        moved += [exact_atom(system, hardware, own[k] + d, radii[k]) for d in 1e-6 * np.diag(cells)]
        columns += [*(gains[k] * (each - atom) / 1e-6 for each in moved), atom, 1j * atom]
    slopes = np.reshape(columns, (len(columns), -1)).view(float)
    sizes = np.linalg.norm(slopes, axis=1)
    information = slopes @ slopes.T / np.outer(sizes, sizes)
    share = np.sqrt(variance / 2 * np.linalg.inv(information)[0, 0]) / sizes[0]
    return share * radii.min() * system.wavelength_m


def ranges(seed: int) -> np.ndarray:
    """Of each user in sight who is not trained on: the distance, its error, the stated uncertainty
    and the bound. Every observation has a timing offset of its own."""
    system, hardware, links, site = drawn("256", seed)
    distances_m, rng = site.view(links.positions_m)[0], np.random.default_rng([seed, 1])
    tested = TRAINED + np.flatnonzero(links.line_of_sight[TRAINED:])
    tested = tested[np.argsort(distances_m[tested])]
    tested = np.append(tested[:40], tested[40::12])  # The near ones are few, and all are wanted.
    links = links.take(np.append(np.arange(TRAINED), tested))
    paths, rows = links.multipath(system, site), np.arange(len(links))
    channels = exact_channels(system, hardware, paths)
    variance = noise_variances(energy(channels[:TRAINED]), system.observed_size, SNR_DB)[0]
    offsets_s = rng.uniform(0, 1 / system.pilot_spacing_hz, (len(rows), 1, 1, 1))
    channels *= np.exp(-2j * np.pi * offsets_s * system.offsets_hz)
    y = add_noise(channels, np.full(len(rows), variance), seed, rows)
    in_sight = np.flatnonzero(links.line_of_sight[:TRAINED])
    in_sight = in_sight[np.argsort(distances_m[in_sight])[: 2 * ANCHORS]]
    anchors = Anchors.pick(in_sight, links.positions_m, site, ANCHORS, rng)
    calibration = calibrated(
        y,
        system,
        noise_variance=variance,
        anchors=np.column_stack([anchors.rows, anchors.positions_m]),
        bs_position=site.position_m,
        bs_yaw_deg=np.degrees(site.yaw_rad),
        prior=Prior(1.5, synchronized=False),
    )
    found = estimate(y[TRAINED:], calibration, noise_variance=variance).locations
    errors_m = site.view(found.candidates[:, 0])[0] - distances_m[tested]
    bounds_m = [range_bound_m(system, hardware, paths, row, variance) for row in rows[TRAINED:]]
    print(f"seed={seed}: {calibration.recovery.waves}", [n.check for n in calibration.doubts])
    return np.array([distances_m[tested], errors_m, found.uncertainty_m, bounds_m])


def report_ranges(results: np.ndarray, figures: Path) -> None:
    distances_m, errors_m, stated_m, bounds_m = results
    tenth_m = 2 * 127.5**2 * System(256, 4, OFFSETS_HZ).wavelength_m / 10
    for title, among in [("Within", distances_m < tenth_m), ("Beyond", distances_m >= tenth_m)]:
        ratios = (errors_m / bounds_m)[located := among & np.isfinite(errors_m)]
        rms, typical = np.sqrt(np.mean(ratios**2)), np.median(np.abs(ratios)) / 0.6745
        covered = np.mean((np.abs(errors_m) < 2 * stated_m)[located])
        print(
            f"{title} {tenth_m:.0f} m: {located.sum()} of {among.sum()} located, median error "
            f"{np.median(np.abs(errors_m[located])):.3f} m. Over the bound: {rms:.2f} in RMS, and "
            f"{typical:.2f} by the median. {covered:.0%} are within twice the uncertainty."
        )
    with style.styled():
        figure = Figure(figsize=(6, 4))
        axes, edges = figure.subplots(), np.geomspace(distances_m.min(), distances_m.max() + 1, 9)
        axes.loglog(distances_m, np.abs(errors_m), ".", color="0.7", label="Error of one user")
        bins = [np.digitize(distances_m, edges) == n for n in range(1, len(edges))]
        bins = [own for each in bins if (own := each & np.isfinite(errors_m)).any()]
        for label, values in [
            ("Deviation, from the median error", np.abs(errors_m) / 0.6745),
            ("Stated uncertainty of the position", stated_m),
            ("Cramér-Rao bound", bounds_m),
        ]:
            points = [(np.median(distances_m[own]), np.median(values[own])) for own in bins]
            axes.plot(*zip(*points, strict=True), marker="o", label=label)
        axes.axvline(tenth_m, color="0.4", linestyle=":", label="A tenth of the Rayleigh distance")
        axes.set(xlabel="Distance (m)", ylabel="Error of the range (m)", ylim=(1e-4, 10))
        style.plain_log(axes.xaxis)
        style.plain_log(axes.yaxis)
        axes.set_xticks([30, 50, 100, 200])
        axes.legend(loc="lower right")
        figures.mkdir(parents=True, exist_ok=True)
        style.save(figure, figures / "near_field_ranges")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["nmse", "ranges"])
    parser.add_argument("--arrays", default="32,128,256,16x4", help="antennas, or columns x rows")
    parser.add_argument("--seeds", default="1,2,3")
    parser.add_argument("--figures", type=Path, default=Path("runs"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = [int(seed) for seed in options.seeds.split(",")]
    if options.study == "ranges":
        report_ranges(np.hstack([*map(ranges, seeds)]), options.figures)
    for array in options.arrays.split(",") if options.study == "nmse" else ():
        for seed in seeds:
            nmse(array, seed)


if __name__ == "__main__":
    main()
