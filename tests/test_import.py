import h5py
import numpy as np
import pytest
import scipy.io
from helpers import SYSTEM, metrics, mompnet, plant, refusal, stored

PLANTED = plant(6, snr_db=20)
Y = PLANTED.data.values
LABELS = ["=zoë", "bob", "=zoë", "007", "bob", "007"]
FREQUENCIES = 28e9 + SYSTEM.offsets_hz


def save_v73(path, **arrays):
    """As MATLAB does: a user block, reversed axes, named parts, and cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            if isinstance(value, list):
                references = []
                for number, text in enumerate(value):
                    cell = file.create_dataset(
                        f"#refs#/{number}",
                        data=np.frombuffer(text.encode("utf-16-le"), "<u2")[:, None],
                    )
                    cell.attrs["MATLAB_class"] = np.bytes_("char")
                    references.append([cell.ref])
                file.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            elif np.iscomplexobj(value):
                file[name] = np.rec.fromarrays([value.real.T, value.imag.T], names="real,imag")
            else:
                file[name] = np.atleast_2d(value).T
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


def import_arrays(folder, *overrides, **arrays):
    folder.mkdir(exist_ok=True)
    np.savez(folder / "in.npz", **arrays)
    mompnet("import", folder, f"source={folder / 'in.npz'}", *overrides)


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
    np.testing.assert_array_equal(estimates(tmp_path), reference)
    labels, users = (stored(tmp_path / "estimates.h5", key) for key in ("user_labels", "user"))
    assert [label.decode() for label in labels[users]] == LABELS


@pytest.mark.parametrize("scale", [1e-15, 1e25])
def test_estimates_keep_the_inputs_units(scale, reference, tmp_path):
    import_arrays(tmp_path, h=Y.astype(complex) * scale)
    np.testing.assert_allclose(estimates(tmp_path) / scale, reference, atol=1e-9)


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


def with_nan():
    values = Y.copy()
    values[4, 1, 1, 7] = np.nan
    return values


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": Y, "b": Y}, "field=NAME"),
        ({"h": Y.real}, "is real"),
        ({"h": Y[0, 0]}, "does not fit the axes"),
        ({"h": np.zeros((2, 8, 4, 32, 2))}, "real and imaginary parts"),
        ({"h": with_nan()}, "Observation 4 has NaN or infinity on subcarrier 7"),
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
