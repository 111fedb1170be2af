import io
import itertools
import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from helpers import (
    SYSTEM,
    assert_same,
    field,
    import_arrays,
    metrics,
    mompnet,
    notices,
    plant,
    refusal,
    stored,
)
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.layout import Tensor

PLANTED = plant(6, snr_db=20)
Y = PLANTED.data.values
LABELS = ["=zoë", "bob", "=zoë", "007", "bob", "007"]
FREQUENCIES = 28e9 + SYSTEM.offsets_hz


def save_v73(path, **arrays):
    """As MATLAB does: a user block, reversed axes, named parts, and cells as references.

    A list is a cell array, a dictionary a struct, and a tuple of dictionaries a struct array.
    """

    def references(name, values):
        items = [put(f"#refs#/{next(numbers)}", value) for value in values]
        return file.create_dataset(name, data=[[i.ref] for i in items], dtype=h5py.ref_dtype)

    def put(name, value):
        if isinstance(value, str):
            file[name] = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None]
            file[name].attrs["MATLAB_class"] = np.bytes_("char")
        elif isinstance(value, list):
            references(name, value).attrs["MATLAB_class"] = np.bytes_("cell")
        elif isinstance(value, dict):
            for key, inner in value.items():
                put(f"{name}/{key}", inner)
        elif isinstance(value, tuple):
            for key in value[0]:
                references(f"{name}/{key}", [each[key] for each in value])
        elif np.iscomplexobj(value):
            file[name] = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
        else:
            file[name] = np.atleast_2d(value).T
        return file[name]

    with h5py.File(path, "w", userblock_size=512) as file:
        numbers = itertools.count()
        for name, value in arrays.items():
            put(name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        for name, value in arrays.items():
            file[f"campaign/{name}"] = (
                np.array(value, h5py.string_dtype()) if isinstance(value, list) else value
            )


def save_struct(path, **arrays):
    scipy.io.savemat(path, {"data": arrays | {"user": np.array(arrays["user"], object)}})


FORMATS = {
    "npz": ("a.npz", np.savez, {"observations": Y}, ()),
    "any name, double": ("a.npz", np.savez_compressed, {"csi": Y.astype(complex)}, ()),
    "axes": (
        "a.npz",
        np.savez,
        {"h": Y.transpose(3, 1, 0, 2)},
        ["axes=[subcarrier,bs,observation,ms]"],
    ),
    "pairs": ("a.npz", np.savez, {"observations": np.stack([Y.real, Y.imag], -1)}, ()),
    "pairs inside": (
        "a.npz",
        np.savez,
        {"h": np.stack([Y.real, Y.imag], 1)},
        ["axes=observation,complex,bs,ms,subcarrier"],
    ),
    "two arrays": ("a.npz", np.savez, {"H_real": Y.real, "H_imag": Y.imag}, ()),
    "v5": ("a.mat", lambda path, **arrays: scipy.io.savemat(path, arrays), {"H": Y}, ()),
    "v5 struct": ("a.mat", save_struct, {"H": Y}, ()),
    "v7.3": ("a.mat", save_v73, {"H": Y}, ()),
    "hdf5": ("a b (1).h5", save_hdf5, {"H": Y}, ()),
}


def estimates(folder):
    mompnet("estimate", folder, "model=nominal")
    return stored(folder / "estimates.h5", "channels")


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("npy")
    np.save(folder / "a.npy", np.asfortranarray(Y))
    mompnet("import", folder, f"source={folder / 'a.npy'}")
    return estimates(folder)


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_the_same_estimates(name, reference, tmp_path):
    file, save, arrays, overrides = FORMATS[name]
    save(tmp_path / file, **arrays, user=LABELS, frequencies_hz=FREQUENCIES)
    mompnet("import", tmp_path, f"source={tmp_path / file}", *overrides)
    assert_same(estimates(tmp_path), reference)
    labels, users = (stored(tmp_path / "estimates.h5", key) for key in ("user_labels", "user"))
    assert [label.decode() for label in labels[users]] == LABELS


@pytest.mark.parametrize("scale", [1e-15, 1e25])
def test_estimates_keep_the_inputs_units(scale, reference, tmp_path):
    import_arrays(tmp_path, h=Y.astype(complex) * scale)
    assert_same(estimates(tmp_path) / scale, reference)


def test_empty_subcarriers_are_left_out_and_filled_in(tmp_path, capsys):
    clean = plant(6, snr_db=20)
    holed = clean.data.values.copy()
    holed[..., [0, 9]], holed[..., 16] = np.nan, 0
    import_arrays(tmp_path, h=holed)
    assert "3 subcarriers are NaN or zero" in capsys.readouterr().out
    error = (estimates(tmp_path) - clean.channels)[..., [0, 9, 16]]
    assert np.linalg.norm(error) < 0.4 * np.linalg.norm(clean.channels[..., [0, 9, 16]])


def test_single_antenna_users_without_truth_are_scored_on_withheld_subcarriers(tmp_path):
    planted = plant(120, snr_db=20, users=1)
    import_arrays(tmp_path, h=planted.data.values[:, :, 0])
    mompnet("train", tmp_path)
    mompnet("evaluate", tmp_path)
    scores = metrics(tmp_path)
    errors = {name: figures["pooled"] for name, figures in scores["withheld_db"].items()}
    assert errors["noise_floor"] < errors["learned"] < errors["nominal"] - 3
    assert "lmmse" not in errors  # It cannot fill in a subcarrier.
    assert scores["learned_bs"]["coupling_magnitude"] == pytest.approx(0.15, abs=0.02)
    assert "nmse_db" not in scores and not stored(tmp_path / "dataset.h5", "is_test").any()


def test_imported_ground_truth_is_used_for_testing(tmp_path):
    import_arrays(
        tmp_path,
        observations=Y,
        channels=PLANTED.channels,
        positions=np.ones((6, 3)),
        noise_variance=PLANTED.data.noise_variances,
    )
    mompnet("evaluate", tmp_path, "model=nominal", "evaluate.figures=false")
    scores = metrics(tmp_path)
    assert scores["observations"] == 2 and "ideal" not in scores["nmse_db"]
    assert scores["nmse_db"]["ls"]["pooled"] == pytest.approx(-20, abs=2)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": Y, "b": Y}, "field=NAME"),
        ({"h": Y.real}, "is real"),
        ({"h": Y[0, 0]}, "does not fit the axes"),
        ({"h": Y, "frequencies_hz": FREQUENCIES / 1e8}, "cannot be hertz"),
        ({"h": Y, "carrier_hz": 28}, "cannot be hertz"),
        ({"h": np.zeros((2, 8, 4, 32, 2))}, "real and imaginary parts"),
        ({"h": 0 * Y}, "NaN or zero"),
        ({"h": Y[:0]}, "0 observations"),
        ({"h": Y.astype(complex) * 1e60}, "Scale the data"),
        ({"h": Y, "user": [1, 2]}, "there are 6 observations"),
        ({"h": Y, "user": np.array(LABELS, object)}, "pickled"),
        ({"h": Y, "noise_variance": -90}, "not decibels"),
        ({"h": Y, "noise_variance": 1.0}, "whole power"),
        ({"h": Y, "frequencies_hz": FREQUENCIES[:5]}, "frequencies_hz has shape"),
        ({"h": Y, "frequencies_hz": FREQUENCIES / 1e9}, "cannot be hertz"),
        ({"observations": Y, "channels": Y[:2]}, "must match"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_inconsistent_is_refused(arrays, cause, tmp_path, capsys):
    np.savez(tmp_path / "in.npz", **arrays)
    assert cause in refusal(capsys, "import", tmp_path, f"source={tmp_path / 'in.npz'}")
    assert [file.name for file in tmp_path.iterdir()] == ["in.npz"]


@pytest.mark.parametrize("name", ["npz", "v5", "v7.3", "hdf5"])
def test_a_cut_file_is_refused(name, tmp_path, capsys):
    file, save, arrays, _ = FORMATS[name]
    save(tmp_path / file, **arrays)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes()[:9000])
    assert "Cannot read" in refusal(capsys, "import", tmp_path, f"source={tmp_path / file}")


def test_a_file_past_the_limits_is_refused_before_it_is_read(tmp_path, capsys):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("h", (10**6, 10**5, 8, 128), np.complex64, chunks=(1, 1, 8, 128))
    assert "100,000 BS antennas" in refusal(
        capsys, "import", tmp_path, f"source={tmp_path / 'huge.h5'}"
    )


def matlab_object(name):
    """The element that MATLAB writes for a string, a table or any other object of a class."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    handle = io.BytesIO()
    scipy.io.savemat(handle, {"x": np.array([[0xDD000000, 2, 1, 1, 1, 1]], np.uint32).T})
    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle.getvalue()[128:])


def test_whatever_else_a_workspace_holds_does_not_matter(reference, tmp_path):
    others = {
        "r": np.linspace(1, 50, 12), "i": 12.0, "re": np.ones((3, 4)), "im": np.ones((5, 6)),
        "H_re": np.ones((2, 2)), "H_im": np.ones((2, 2)), "w": np.ones(8, complex), "channels": 4,
        "positions": np.ones((8, 2)),
        "log": {"user": [1, 2], "notes": np.array([[1], "ab"], object)},
        "table": scipy.sparse.eye(3).tocsc(), "observations": 6,
    }  # fmt: skip
    path = tmp_path / "workspace.mat"
    scipy.io.savemat(path, {"H": Y, "frequencies_hz": FREQUENCIES} | others)
    content = path.read_bytes()
    path.write_bytes(content[:128] + matlab_object("title") + content[128:])
    mompnet("import", tmp_path, f"source={path}")
    assert_same(estimates(tmp_path), reference)


def test_labels_in_a_matlab_object_are_refused_with_advice(tmp_path, capsys):
    path = tmp_path / "workspace.mat"
    scipy.io.savemat(path, {"H": Y})
    path.write_bytes(path.read_bytes() + matlab_object("user"))
    assert "cellstr(user)" in refusal(capsys, "import", tmp_path, f"source={path}")


SIONNA = Y.transpose(0, 2, 1, 3)[:, :, None, :, None, :]


@pytest.mark.parametrize(
    ("values", "axes"),
    [
        (SIONNA, None),
        (SIONNA[None], None),
        (Y.transpose(1, 0, 2, 3)[None, :, :, :, None], None),
        (SIONNA, "observation,ms,bs,subcarrier"),
        (SIONNA, "rx,ms,tx,bs,time,subcarrier"),
        (Y.reshape(2, 3, 8, 4, 32).transpose(4, 1, 2, 3, 0), "subcarrier,symbol,bs,ms,observation"),
        (Y.reshape(3, 2, 8, 4, 32), "observation,observation,bs,ms,subcarrier"),
    ],
)
def test_spare_axes_are_dropped_or_folded_into_the_observations(values, axes, tmp_path):
    import_arrays(tmp_path, *[f"axes={axes}"] * bool(axes), h=values)
    np.testing.assert_array_equal(stored(tmp_path / "dataset.h5", "observations"), Y)


@given(st.integers(0, 11), st.integers(1, 12))
def test_any_run_of_folded_rows_reads_the_same(start, length):
    values = np.arange(12 * 10).reshape(3, 4, 2, 5) + 0j
    axes = "subcarrier,symbol,bs,observation"
    tensor = Tensor.of("h", Array.of(values.transpose(3, 1, 2, 0)), axes)
    rows = np.arange(start, min(start + length, 12))
    np.testing.assert_array_equal(tensor[rows], values.reshape(12, 2, 1, 5)[rows])


def test_a_label_for_each_packet_covers_its_symbols(tmp_path):
    axes = "axes=observation,symbol,bs,ms,subcarrier"
    import_arrays(tmp_path, axes, h=Y.reshape(2, 3, 8, 4, 32), user=["a", "b"])
    assert stored(tmp_path / "dataset.h5", "user").tolist() == [0, 0, 0, 1, 1, 1]


def test_a_misspelt_axis_is_not_folded_away(tmp_path, capsys):
    np.save(tmp_path / "h.npy", Y)
    source = f"source={tmp_path / 'h.npy'}"
    assert "Call it ms" in refusal(capsys, "import", tmp_path, source, "axes=n,bs,mss,subcarrier")


def test_snapshots_import_and_ask_for_their_noise(tmp_path, capsys):
    import_arrays(tmp_path, "axes=observation,bs", h=Y[:, :, 0, 0])
    assert "Give noise_variance=" in notices(capsys)[0]
    import_arrays(tmp_path, "axes=observation,bs", "noise_variance=1e-12", h=Y[:, :, 0, 0])
    assert (
        not notices(capsys) and (stored(tmp_path / "dataset.h5", "noise_variance") == 1e-12).all()
    )


@pytest.mark.parametrize(("axis", "name"), [(1, "BS antenna 2"), (2, "MS antenna 2")])
def test_a_dead_antenna_is_named_and_left_out(axis, name, tmp_path, capsys):
    scene = field()
    values = scene.y.copy()
    np.moveaxis(values, axis, 0)[2] = np.nan
    import_arrays(tmp_path, h=values, frequencies_hz=scene.frequencies_hz)
    mompnet("train", tmp_path, "estimator=offgrid")
    mompnet("estimate", tmp_path)
    (notice,) = notices(capsys)
    error = np.delete(stored(tmp_path / "estimates.h5", "channels") - scene.channels, 2, axis)
    assert name in notice and np.linalg.norm(error) < 0.012 * np.linalg.norm(scene.channels)


@pytest.mark.parametrize("level", [30, 1, 1e-3])
def test_null_subcarriers_are_left_out_whatever_they_hold(level, tmp_path, capsys):
    values, nulls = Y.copy(), [0, 1, 16, 31]
    values[..., nulls] = (
        level * np.abs(Y).mean() * (1 if level >= 1 else Y[..., nulls] / np.abs(Y).mean())
    )
    import_arrays(tmp_path, h=values)
    assert "Subcarrier 0, 1, 16, 31" in notices(capsys)[0]
    assert stored(tmp_path / "dataset.h5", "system/missing").tolist() == nulls


@pytest.mark.parametrize(
    ("fields", "overrides"),
    [
        ({"frequencies_hz": SYSTEM.offsets_hz + 6e7}, ["carrier_hz=3.5e9"]),
        ({"frequencies_hz": SYSTEM.offsets_hz + 6e7, "carrier_hz": 3.5e9}, []),
        ({"frequencies_hz": SYSTEM.offsets_hz + 6e7, "carrier_hz": 5e9}, ["carrier_hz=3.5e9"]),
    ],
)
def test_offsets_may_all_be_positive_and_the_file_may_give_the_carrier(fields, overrides, tmp_path):
    import_arrays(tmp_path, *overrides, h=Y, **fields)
    frequencies = stored(tmp_path / "dataset.h5", "system/frequencies_hz")
    np.testing.assert_allclose(frequencies, 3.56e9 + SYSTEM.offsets_hz)


@pytest.mark.parametrize("frequencies", [(3.5e9 + SYSTEM.offsets_hz) / 1e3, 12 * np.arange(32)])
def test_frequencies_in_another_unit_draw_a_notice(frequencies, tmp_path, capsys):
    import_arrays(tmp_path, h=Y, frequencies_hz=frequencies)
    assert "in hertz" in notices(capsys)[0]


def test_a_file_that_declares_far_more_than_it_holds_is_refused_at_once(tmp_path, capsys):
    with h5py.File(tmp_path / "hollow.h5", "w") as file:
        file.create_dataset("h", (9_000_000, 16, 8, 128), np.complex64, chunks=(1, 16, 8, 128))[
            0
        ] = 1
    assert "never written" in refusal(
        capsys, "import", tmp_path, f"source={tmp_path / 'hollow.h5'}"
    )


def save_v5(path, **arrays):
    """From the same Python values as `save_v73`."""

    def converted(value):
        if isinstance(value, dict):
            return {key: converted(inner) for key, inner in value.items()}
        if not isinstance(value, list | tuple):
            return value
        is_cell = isinstance(value, list)
        array = np.empty(len(value), object if is_cell else [(key, object) for key in value[0]])
        for index, each in enumerate(value):
            array[index] = converted(each) if is_cell else tuple(each.values())
        return array

    scipy.io.savemat(path, converted(arrays))


EACH = [{"H": y, "user": n, "frequencies_hz": FREQUENCIES} for y, n in zip(Y, LABELS, strict=True)]
NESTED = {
    "cells": {"H": list(Y), "user": LABELS},
    "struct array": {"links": tuple(EACH)},
    "cells of structs": {"dataset": [{"user": [{"channel": y} for y in Y]}], "user": LABELS},
}


@pytest.mark.parametrize("save", [save_v5, save_v73])
@pytest.mark.parametrize("name", NESTED)
def test_one_matrix_for_each_user_is_stacked(name, save, tmp_path):
    save(tmp_path / "in.mat", **NESTED[name])
    mompnet("import", tmp_path, f"source={tmp_path / 'in.mat'}")
    y, labels, users = (
        stored(tmp_path / "dataset.h5", key) for key in ("observations", "user_labels", "user")
    )
    np.testing.assert_array_equal(y, Y)
    assert [label.decode() for label in labels[users]] == LABELS
    if name == "struct array":
        assert_same(stored(tmp_path / "dataset.h5", "system/offsets_hz"), SYSTEM.offsets_hz)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_matrices_of_different_sizes_are_refused(save, tmp_path, capsys):
    save(tmp_path / "in.mat", H=[Y[0], Y[1, :5]], carrier_hz=28e9)
    assert "different sizes" in refusal(capsys, "import", tmp_path, f"source={tmp_path / 'in.mat'}")
