"""Anchors and heights name a mistake of convention, and a minority of anchors is never applied."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import field, import_arrays, mompnet, notices, quietly, refusal, stored
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli import Prior, Recovery, calibrate, estimate
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.notices import Effect
from mompnet_cli.localization.anchors import apply_anchors
from mompnet_cli.physics import layouts
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.physics.system import System
from mompnet_cli.sources.anchor_table import read_anchors
from mompnet_cli.storage.hdf5 import Provenance
from mompnet_cli.storage.model import read_model, write_model

BS, OFFSETS_HZ = np.array([0.0, 0, 10]), (np.arange(32) - 15.5) * 3e6
LINE = np.outer(np.arange(8) - 3.5, [0, 0.5, 0])
RING = 0.65 * np.array([[np.cos(a), np.sin(a), 0] for a in np.arange(8) * np.pi / 4])
BY_COLUMNS = np.array([[0, y - 1.5, 1.5 - z] for y in range(4) for z in range(4)]) / 2
BY_ROWS = np.array([[0, y - 1.5, z - 1.5] for z in range(4) for y in range(4)]) / 2
ANCHORS = np.array([2, 11, 20, 29, 37])


def observed(layout, sector=1.0, seed=0, heights=1.5):
    """40 users in order of bearing, each with one path to an ideal array."""
    rng = np.random.default_rng(seed)
    ground = rng.uniform(10, 50, 40) * np.exp(1j * np.linspace(-sector, sector, 40))
    users = np.column_stack([ground.real, ground.imag, np.broadcast_to(heights, 40)])
    ranges = np.linalg.norm(users - BS, axis=1, keepdims=True)
    y = np.einsum(
        "nb,nm,ns->nbms",
        np.exp(2j * np.pi * (users - BS) / ranges @ layout.T) / ranges,
        np.exp(1j * np.pi * rng.uniform(-0.9, 0.9, (40, 1)) * np.arange(2)),
        np.exp(-2j * np.pi * ranges * OFFSETS_HZ / 299792458),
    )
    return y + 1e-3 * rng.standard_normal((*y.shape, 2)) @ [1, 1j], users


def anchored(y, positions_m, rows=ANCHORS, layout=None, yaw_deg=0):
    system = System(*y.shape[1:3], OFFSETS_HZ, 3.5e9, bs_layout=layout)
    data = Observations(system, y.astype(np.complex64), np.full(40, 2e-6), np.zeros(40, int), ["0"])
    model, site = Calibration.nominal(system, ["0"], Recovery()), Site(BS, np.radians(yaw_deg))
    return apply_anchors(model, data, Anchors(rows, positions_m), site)


Y, USERS = observed(LINE)
AT = USERS[ANCHORS]
ROUND, AROUND = observed(RING, sector=2.8)
MISTAKES = {
    "reverse order. Import with system.bs_order=-z-y": lambda: anchored(Y[:, ::-1], AT),
    "x and y are swapped": lambda: anchored(Y, AT[:, [1, 0, 2]]),
    "y points up": lambda: anchored(Y, AT[:, [0, 2, 1]] * [1, 1, -1]),
    "in feet": lambda: anchored(Y, AT / 0.3048),
    "counted from the BS": lambda: anchored(Y, AT - BS),
    "count from 1": lambda: anchored(Y, AT, ANCHORS + 1),
    "bs_yaw_deg=0": lambda: anchored(Y, AT, yaw_deg=35),
    "two ends are swapped": lambda: anchored(Y.swapaxes(1, 2), AT),
    "clockwise": lambda: anchored(ROUND, AROUND[ANCHORS], layout=RING * [1, -1, 1]),
    "system.bs_order=+y+z": lambda: anchored(observed(BY_ROWS)[0], AT, layout=BY_COLUMNS),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_anchors_name_the_mistake_and_are_not_applied(words):
    model, (doubt,) = MISTAKES[words]()
    assert words in doubt.message and model.anchoring is None and model.is_nominal
    assert doubt.effect or words == "count from 1"


@given(st.integers(0, 1000))
def test_anchors_of_other_users_are_never_trusted(seed):
    bearings = np.random.default_rng(seed).uniform(-1, 1, 5)
    ground = np.hypot(*AT.T[:2]) * np.exp(1j * bearings)  # at the right ranges
    model, doubts = anchored(Y, np.column_stack([ground.real, ground.imag, AT[:, 2]]))
    assert max(doubt.effect for doubt in doubts) >= Effect.WEAKENS
    assert model.anchor_count in (0, 4, 5)


def test_two_anchors_of_five_set_no_delay_though_they_agree():
    farther = AT * np.array([[1], [1.5], [1.5], [1], [1.5]])
    model, doubts = anchored(Y, farther)
    assert "their delays do not" in doubts[-1].message and doubts[-1].effect == Effect.WITHHOLDS
    assert "delays" not in model.hardware.bs.more


def test_an_anchor_in_other_coordinates_is_given_its_true_distance():
    doubts = anchored(Y, AT + np.array([691_230, 5_334_870, 0]))[1]
    assert "5,379 km" in doubts[0].message and doubts[-1].effect == Effect.WEAKENS


def test_anchors_that_disagree_count_against_every_later_position():
    scene = field()
    table = scene.anchors()[:, [0, 2, 1, 3]]
    site = {"frequencies_hz": scene.frequencies_hz, "bs_position": BS}
    model = quietly(calibrate, scene.y, estimator="offgrid", anchors=table, **site)[0]
    found, said = quietly(estimate, field(radii=(25, 50)).y, model)
    assert "swapped" in said and found.locations.confidence.max() <= 0.2


def test_a_users_own_anchors_settle_its_cyclic_shift(tmp_path):
    scene = field()
    y = scene.through(
        np.exp(2j * np.pi * np.outer([0, 200e-9, 0, 0], scene.frequencies_hz - 3.5e9))
    )
    site = {"frequencies_hz": scene.frequencies_hz, "bs_position": BS, "prior": Prior(1.5)}
    model = calibrate(y, hardware="full", anchors=scene.anchors(), **site)
    write_model(tmp_path / "model.h5", model, Provenance({}))
    found = estimate(y, read_model(tmp_path / "model.h5"))
    assert scene.error_m(found.positions) < np.median(found.locations.uncertainty_m) < 0.15


@pytest.mark.parametrize("header", ["x [m],y [m],z [m]", "X (m),Y (m),Z (m)", "x_m,y_m,z_m"])
def test_the_anchors_header_may_give_the_unit(header, tmp_path):
    (tmp_path / "a.csv").write_text(f"observation,{header}\n3,1,2,1.5\n")
    assert read_anchors(tmp_path / "a.csv", 9).positions_m.tolist() == [[1, 2, 1.5]]
    (tmp_path / "a.csv").write_text("observation,x [ft],y [ft],z [ft]\n3,1,2,1.5\n")
    with pytest.raises(ValueError, match="in metres"):
        read_anchors(tmp_path / "a.csv", 9)


@pytest.mark.parametrize(
    ("true", "key"),
    [
        (BY_ROWS, "system.bs_order=+y+z"),
        (BY_COLUMNS * [1, 1, 1.6], "system.bs_vertical_spacing=0.80"),
    ],
)
def test_the_users_heights_name_the_key_that_mends_a_panel(true, key, tmp_path, capsys):
    y, users = observed(true)
    for keys in ([], [key, "user_height_m=1.5"]):
        stated = "system.bs_rows=4", "bs_position=[0,0,10]", *keys
        import_arrays(tmp_path, *stated, h=y, frequencies_hz=3.5e9 + OFFSETS_HZ)
        mompnet("estimate", tmp_path, "model=nominal", "estimator=offgrid")
        assert (key in " ".join(notices(capsys))) != bool(keys)
        assert (stored(tmp_path / "estimates.h5", "los_confidence").max() > 0.5) == bool(keys)
    errors = np.linalg.norm(stored(tmp_path / "estimates.h5", "positions") - users[:, None], axis=2)
    assert np.median(errors.min(axis=1)) < 0.1


def test_a_panel_drawn_level_is_named_and_users_on_many_floors_are_not_doubted():
    def said(y, layout):
        site = {"frequencies_hz": 3.5e9 + OFFSETS_HZ, "bs_position": BS}
        return quietly(estimate, y, estimator="offgrid", bs_antenna_positions=layout, **site)[1]

    assert "upright" in said(observed(BY_COLUMNS)[0], BY_COLUMNS[:, [1, 2, 0]])
    assert not said(observed(BY_COLUMNS, heights=1.5 + 3 * (np.arange(40) % 6))[0], BY_COLUMNS)


@pytest.mark.parametrize("order", layouts.ORDERS)
def test_an_order_gives_the_first_step_and_the_step_between_lines(order):
    layout = layouts.panel(6, 2, 0.5, 0.8, order)
    steps = {"+y": [0, 0.5, 0], "-y": [0, -0.5, 0], "+z": [0, 0, 0.8], "-z": [0, 0, -0.8]}
    np.testing.assert_allclose(layout[1] - layout[0], steps[order[:2]])
    np.testing.assert_allclose(layout[3 if order[1] == "y" else 2] - layout[0], steps[order[2:]])
    assert layouts.order_of(layout) == order


@pytest.mark.parametrize("axes", [[], ["axes=observation,bs,bs,ms,subcarrier"]])
def test_a_panels_rows_and_columns_may_be_two_axes(axes, tmp_path, capsys):
    y = observed(BY_ROWS[:8])[0]
    arrays = {"h": y.reshape(40, 2, 4, 2, 32), "bs_antenna_positions": BY_ROWS[:8].reshape(2, 4, 3)}
    import_arrays(tmp_path, *axes, **arrays)
    np.testing.assert_allclose(stored(tmp_path / "dataset.h5", "observations"), y, atol=1e-6)
    layout = stored(tmp_path / "dataset.h5", "system/bs_antenna_positions")
    np.testing.assert_allclose(layout, BY_ROWS[:8] - BY_ROWS[:8].mean(axis=0))
    source = f"source={tmp_path / 'in.npz'}"
    assert "Leave system.bs_rows" in refusal(
        capsys, "import", tmp_path, source, "system.bs_order=+y+z"
    )


def test_more_antennas_at_the_ms_may_be_a_downlink():
    site = {"frequencies_hz": 3.5e9 + OFFSETS_HZ, "bs_position": BS, "estimator": "offgrid"}
    found, said = quietly(estimate, Y.swapaxes(1, 2), **site)
    assert "may be swapped" in said and found.locations.confidence.max() <= 0.2
    found, said = quietly(estimate, Y.swapaxes(1, 2), axes="observation,ms,bs,subcarrier", **site)
    assert not said and found.locations.confidence.min() > 0.5


def test_measured_users_heights_are_taken_to_be_uncertain():
    y, users = observed(LINE, heights=1.8)
    site = {"frequencies_hz": 3.5e9 + OFFSETS_HZ, "bs_position": BS, "estimator": "offgrid"}
    shares = []
    for prior in (None, replace(Prior(), height_spread_m=0.01)):
        found = estimate(y, prior=prior, **site)
        errors = np.linalg.norm(found.positions - users[:, None], axis=2).min(axis=1)
        shares.append(np.mean(errors < 2 * found.locations.uncertainty_m))
    assert shares[0] == 1 and shares[1] < 0.5
