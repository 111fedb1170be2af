"""Noise that is not white is noticed at import, and white noise is not."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, import_arrays, mompnet, notices, plant, quietly, refusal, stored
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d

from mompnet_cli import estimate
from mompnet_cli.physics.channels import synthesize, white_noise
from mompnet_cli.physics.system import centred
from mompnet_cli.recovery.whiteness import colour_of_noise

WIDE = replace(SYSTEM, ms_antennas=2, offsets_hz=centred(128, 312.5e3))
BAND = {"frequencies_hz": 28e9 + WIDE.offsets_hz}


def indoors(snr_db=10, paths=3, longest=0.08, seed=0):
    """Channels whose delays fill only the start of the range, and their observations."""
    planted = plant(24, paths, system=WIDE, seed=seed)
    early = replace(planted.paths, coordinates=planted.paths.coordinates * [1, 1, longest])
    channels = synthesize(WIDE, WIDE.nominal(), early, np.zeros(24, int))
    variance = np.mean(np.abs(channels) ** 2) / 10 ** (snr_db / 10)
    return (
        channels,
        channels + white_noise(channels.shape, variance, np.random.default_rng(seed)),
        variance,
    )


CHANNELS, Y, VARIANCE = indoors()


def interpolated(first, step):
    pilots = np.arange(first, 128, step)
    return Y[..., pilots] @ np.array(
        [np.interp(np.arange(128), pilots, one) for one in np.eye(len(pilots))]
    )


@pytest.mark.parametrize(
    ("y", "pilots"),
    [
        (interpolated(0, 2), slice(0, None, 2)),
        (interpolated(1, 2), slice(1, None, 2)),
        (interpolated(3, 4), slice(3, None, 4)),
        (interpolated(2, 6), slice(2, None, 6)),
        (np.repeat(Y[..., ::2], 2, -1), slice(0, None, 2)),
        (uniform_filter1d(Y, 3, axis=-1), None),
    ],
)
def test_a_comb_that_was_filled_in_is_found(y, pilots):
    assert colour_of_noise(y, WIDE).pilots == pilots


@given(
    st.integers(0, 1000),
    st.sampled_from([0, 30, 60, 200]),
    st.sampled_from([1, 8, 60]),
    st.floats(0.02, 1),
)
def test_white_noise_is_not_doubted_however_rich_or_clear_the_channel(seed, snr_db, paths, longest):
    assert colour_of_noise(indoors(snr_db, paths, longest, seed)[1], WIDE) is None


def test_keeping_only_the_pilots_mends_the_channels(tmp_path, capsys):
    def error_db(*keys):
        import_arrays(tmp_path, *keys, h=interpolated(1, 2), **BAND)
        said = notices(capsys)
        mompnet(
            "estimate",
            tmp_path,
            "model=nominal",
            "estimator=offgrid",
            "localization.use_power=false",
            "bs_position=[0,0,1.5]",
        )
        error = stored(tmp_path / "estimates.h5", "channels") - CHANNELS
        return (
            20 * np.log10(np.linalg.norm(error) / np.linalg.norm(CHANNELS)),
            said,
            notices(capsys),
        )

    before, (at_import,), later = error_db()
    assert "pilots=1::2" in at_import and at_import in later
    assert not any("noise_variance" in line or "hardware=full" in line for line in later)
    assert stored(tmp_path / "dataset.h5", "noise_variance")[0] == pytest.approx(VARIANCE, rel=0.05)
    after, at_import, _ = error_db("pilots=1::2")
    assert not at_import and after < min(before - 2, -29)
    assert "slice" in refusal(
        capsys, "import", tmp_path, f"source={tmp_path / 'in.npz'}", "pilots=2"
    )


def test_the_api_takes_the_pilots_as_a_slice():
    found, said = quietly(
        estimate, interpolated(0, 4), pilots=slice(0, None, 4), estimator="offgrid", **BAND
    )
    assert "not white" not in said
    assert np.linalg.norm(found.channels - CHANNELS) < 0.05 * np.linalg.norm(CHANNELS)


def test_antennas_that_are_copies_are_named_and_do_not_hide_the_noise():
    found, said = quietly(
        estimate, Y[:, [0, 1, 2, 3, 3, 2, 1, 0]] * 1j ** np.arange(8)[:, None, None], **BAND
    )
    assert (
        "BS antenna 4 is a copy of 3, 5 is a copy of 2" in said and np.isnan(found.positions).all()
    )
    assert np.median(found.noise_variances) == pytest.approx(VARIANCE, rel=0.05)
    assert "MS antenna 1 is a copy of 0" in quietly(estimate, Y[:, :, [0, 0]], **BAND)[1]


def test_a_rich_channel_on_few_antennas_is_not_taken_for_coloured_noise():
    rng, subcarriers = np.random.default_rng(0), np.arange(128)
    taps = rng.normal(size=(40, 4, 1, 24, 2)) @ [1, 1j]
    channels = taps @ np.exp(-2j * np.pi * np.outer(np.arange(-16, 8), subcarriers) / 128)
    channels *= np.sqrt(1 / np.mean(np.abs(channels) ** 2))
    y = channels + 1e-2 * (rng.normal(size=(*channels.shape, 2)) @ [1, 1j])
    found, _ = quietly(estimate, y, estimator="offgrid")
    assert np.mean(np.abs(found.channels - channels) ** 2) < 2 * np.mean(np.abs(y - channels) ** 2)
