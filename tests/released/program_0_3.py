"""A program that uses every name that release 0.3.0 added to the documentation.

It must run unchanged on every later release. Run as a module with a folder, it stores the
installed API's surface and some Keras models there, which is how those in 0.3.0/ were made.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from released import program

from mompnet_cli import (
    Estimator,
    MOMPnet,
    Prior,
    Recovery,
    SimulatedData,
    SionnaChannelEstimator,
    Training,
    calibrate,
    correct,
    estimate,
    load,
    simulate,
    slot_observations,
)

FREQUENCIES_HZ = 3.5e9 + program.OFFSETS_HZ
SITE = {"bs_position": program.BS, "bs_yaw_deg": program.YAW_DEG}
SMALL = {"bs_antennas": 8, "ms_antennas": 4, "subcarriers": 16, "pilot_spacing_hz": 1.5e6}
BRIEFLY = Training(epochs=3, check_fraction=0)


def relative_error(ours, theirs):
    return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)


def one_at_a_time():
    y, variance, channels, users = program.scene()
    labels, rows = np.array(["a", "b"] * (len(y) // 2)), [2, 12, 24, 36, 45]
    known = {"user": labels, "noise_variance": variance}
    calibration = calibrate(
        y,
        frequencies_hz=FREQUENCIES_HZ,
        estimator="offgrid",
        training=Training(epochs=12),
        anchors=np.column_stack([rows, users[rows]]),
        prior=Prior(2.0, [-70, 110], True, 0.0, None, True),
        **known,
        **SITE,
    )
    with tempfile.TemporaryDirectory() as folder:
        calibration.save(folder)
        calibration.save(Path(folder, "other.h5"))
        assert load(folder).labels == load(Path(folder, "other.h5")).labels == ["a", "b"]

    found = estimate(y, calibration, **known)
    assert found.fit.is_sound.all() and abs(np.median(found.fit.residual) - 1) < 0.1
    assert found.fit.bs_misfit.shape == found.fit.ms_misfit.shape == (len(y),)
    assert 0.2 < found.error_variances.mean() / np.mean(np.abs(found.channels - channels) ** 2) < 5
    figures = calibration.plot(None), found.plot_paths(observation=1), found.plot_positions(users)
    assert all(figure.axes for figure in figures)
    assert correct(y, calibration, **known).shape == y.shape

    estimator = Estimator(calibration, y, **known)
    one = estimator(y[5], user="b", noise_variance=variance, burst=None)
    assert np.linalg.norm(one.position[0] - users[5]) < 0.5
    assert relative_error(Estimator(calibration)(y[:2], ["a", "b"]).channels, channels[:2]) < 0.03

    on_a_comb = estimate(y[:4], calibration, user=labels[:4], pilots="0::2").channels
    assert relative_error(on_a_comb[..., ::2], channels[:4, ..., ::2]) < 0.05
    bursts = np.arange(len(y)) // 4
    adrift = estimate(y, calibration, synchronized=False, burst=bursts, **known).locations
    assert adrift.timing_offsets_s.shape == adrift.timing_uncertainty_s.shape == (len(y),)
    assert np.isfinite(adrift.direction_cosines).all()
    assert "clock" in [each.check for each in estimate(y, synchronized=False).doubts]
    return calibration, found, estimator


def behind_beams():
    beams = {"bs_beams": 6, "ms_beams": 3, "rf_chains": 2}
    data = simulate("trace.links=40", source="shipped", snr_db=30, users=2, system=SMALL | beams)
    assert isinstance(data, SimulatedData) and data.observations.shape == (40, 6, 3, 16)
    assert data.channels.shape == (40, 8, 4, 16) and data.positions.shape == (40, 3)
    assert data.combiners.shape == (8, 6) and data.precoders.shape == (4, 3)
    assert data.anchors.shape == (5, 4) and data.burst is None and not data.timing_offsets_s.any()
    assert data.setup["rf_chains"] == 2 and data.hardware.bs.gains.shape == (1, 8)
    calibration = calibrate(data.observations, user=data.user, training=BRIEFLY, **data.setup)
    assert estimate(data.observations, calibration, user=data.user).channels.shape[1:] == (8, 4, 16)
    net = MOMPnet((8, 4, 16), 2, combiners=data.combiners, precoders=data.precoders)
    net.assign(calibration.hardware)
    assert net((data.observations[:2], data.user[:2], data.noise_variance[:2])).shape[1] == 8
    return data, {"beams": net, "continued_beams": MOMPnet.from_calibration(calibration)}


def polarized():
    ports = {"bs_polarization": "cross", "ms_polarization": "VH"}
    keys = {"noise": "per_observation", "snr_db": 20, "users": 1, "trace": {"links": 12}}
    data = simulate(source="cdl-d", system=SMALL | ports, **keys)
    assert len(set(data.setup["bs_slants_deg"])) == len(set(data.setup["ms_slants_deg"])) == 2
    calibration = calibrate(data.observations, training=BRIEFLY, **data.setup)
    assert estimate(data.observations, calibration).paths.gains.shape[2:] == (2, 2)
    return {"continued_polarized": MOMPnet.from_calibration(calibration, ["bs_gains"])}


def link_level():
    from sionna import phy  # `simulate` has loaded it, with or without the ray tracer.

    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1]}
    grid, rng = phy.ofdm.ResourceGrid(3, 16, 120e3, 1, 1, **pilots), np.random.default_rng(0)
    cosines, delays = rng.uniform([[-0.8], [0.05]], [[0.8], [0.3]], (2, 12))[..., None, None, None]
    h = np.exp(1j * np.pi * (cosines * np.arange(8)[:, None, None] - 2 * delays * np.arange(16)))
    h = np.broadcast_to(h, (12, 8, 3, 16))[:, None, :, None, None].astype("c8")
    sent = phy.ofdm.ResourceGridMapper(grid)(np.ones((12, 1, 1, grid.num_data_symbols), "c8"))
    y = phy.channel.ApplyOFDMChannel()(sent, h, 0.01)
    known = slot_observations(resource_grid=grid, y=y, no=0.01)
    assert {"observations", "frequencies_hz", "synchronized", "noise_variance"} <= set(known)
    recovery = Recovery("offgrid", max_atoms=3)
    calibration = calibrate(**known, carrier_hz=28e9, estimator=recovery, training=BRIEFLY)
    block = SionnaChannelEstimator(resource_grid=grid, calibration=calibration)
    h_hat, err_var = block(y=y, no=0.01)
    assert h_hat.shape == err_var.shape == h.shape and relative_error(h_hat, h) < 0.1
    return block


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in listed]


def main():
    with warnings.catch_warnings(action="ignore"):
        calibration, found, estimator = one_at_a_time()
        data, nets = behind_beams()
        nets |= polarized()
        block = link_level()
    names = program.surface(calibration, found)
    # Of a `System`, only what describes the radio is public, and what earlier releases pin.
    described = {field.name for field in dataclasses.fields(calibration.system)}
    for name in list(names):
        helper = name.partition("Calibration.system.")[2].partition(".")[0]
        if helper and helper not in described:
            del names[name]
    names |= {f"a SimulatedData.{name}": None for name in dir(data) if name[0] != "_"}
    names |= {f"a SimulatedData.setup[{name}]": None for name in data.setup}
    for each in (estimator, block):
        names[f"a {type(each).__name__}()"] = parameters(each)
    return names, nets


if __name__ == "__main__":
    folder, (names, nets) = Path(sys.argv[1]), main()
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(names.items()))
    (folder / "surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "keras").mkdir()
    for name, net in nets.items():
        net.save(folder / "keras" / f"{name}.keras")
        weights = {key: variable.numpy() for key, variable in net.hardware.items()}
        np.savez_compressed(folder / "keras" / f"{name}.npz", trainable=net.learn, **weights)
