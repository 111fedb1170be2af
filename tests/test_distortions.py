"""The shipped distortions against their closed forms, and a user's own in a run."""

import numpy as np
import pytest
from helpers import COURTYARD_TRACE, assert_same, metrics, mompnet, refusal, stored

from mompnet_cli import iq_imbalance, phase_noise, quantize, simulate

WHITE = np.random.default_rng(0).normal(size=(500, 4, 2, 64, 2)) @ [1e-6, 1e-6j]
TINY = "experiment=tiny", f"source={COURTYARD_TRACE}"
JITTER = """
def jitter(observations, rng, noise_variance, size=1.0):
    return observations + size * noise_variance**0.5 * rng.normal(size=observations.shape)

def lose(y, rng):
    y[rng.random(y.shape) < 0.1] = float("nan")
    return y
"""


def error_db(distortion, **arguments):
    error = distortion(WHITE, np.random.default_rng(1), **arguments) - WHITE
    return 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(WHITE))


@pytest.mark.parametrize("std_deg", [1, 5, 20])
def test_phase_noise_leaks_a_sixth_of_its_variance(std_deg):
    leaked = np.radians(std_deg) ** 2 / 6
    assert error_db(phase_noise, std_deg=std_deg) == pytest.approx(10 * np.log10(leaked), abs=0.3)


@pytest.mark.parametrize(("amplitude_db", "phase_deg"), [(1, 0), (0, 5), (-2, 10)])
def test_iq_imbalance_has_its_image_rejection_ratio(amplitude_db, phase_deg):
    g, cosine = 10 ** (amplitude_db / 20), np.cos(np.radians(phase_deg))
    rejection = (1 + 2 * g * cosine + g**2) / (1 - 2 * g * cosine + g**2)
    measured = error_db(iq_imbalance, amplitude_db=amplitude_db, phase_deg=phase_deg)
    assert measured == pytest.approx(-10 * np.log10(rejection), abs=0.1)


def test_the_image_of_a_subcarrier_is_the_one_opposite_to_it():
    tone = np.eye(8, dtype=complex)[None, None, [1]]
    distorted = iq_imbalance(tone, np.random.default_rng(0), phase_deg=20)
    assert_same(np.abs(distorted.ravel()), [0, 1, 0, 0, 0, 0, np.tan(np.radians(10)), 0])


@pytest.mark.parametrize(("bits", "full_scale"), [(3, 4), (4, 4), (6, 4), (10, 6)])
def test_each_bit_gives_6_db(bits, full_scale):
    expected = 6.02 * bits + 4.77 - 20 * np.log10(full_scale)
    assert error_db(quantize, bits=bits, full_scale=full_scale) == pytest.approx(-expected, abs=0.1)


def test_one_bit_leaves_what_bussgangs_theorem_says():
    assert error_db(quantize, bits=1) == pytest.approx(10 * np.log10(np.pi / 2 - 1), abs=0.1)


def test_what_was_not_observed_stays_so():
    y = WHITE[:3].copy()
    y[0, 1], y[1, ..., ::2], y[2] = np.nan, np.nan, 0
    distorted = quantize(y, np.random.default_rng(0), bits=4)
    assert (np.isnan(distorted) == np.isnan(y)).all() and not distorted[2].any()


def test_a_distortion_has_a_stream_for_each_observation_and_leaves_the_truth(write_module):
    write_module(JITTER)

    def run(*names, **keys):
        listed = {name: {"_target_": "mine.jitter", "size": 2} for name in names}
        return simulate(*TINY, impairments={"distortions": listed}, **keys)

    plain, first, second, both = run(), run("a"), run("b"), run("b", "a", memory_mb=16)
    a, b, sum_of_both = (
        (each.observations - plain.observations).reshape(60, -1) / np.sqrt(plain.noise_variance[0])
        for each in (first, second, both)
    )
    assert_same(both.channels, plain.channels)
    assert np.mean(both.noise_variance / plain.noise_variance) == pytest.approx(9, rel=0.05)
    np.testing.assert_allclose(sum_of_both, a + b, atol=0.01)
    assert a.std() == pytest.approx(2, rel=0.02)
    assert np.abs(np.corrcoef(a.real, b.real) - np.eye(120)).max() < 0.15


def test_a_run_keeps_its_bounds_and_its_true_parameters(write_module, tmp_path):
    write_module(JITTER)
    keys = "impairments=quantization", "+impairments.distortions.lost._target_=mine.lose"
    mompnet("run", tmp_path, TINY[1], *keys, "train.epochs=4", "evaluate.figures=false")
    pooled = {name: figures["pooled"] for name, figures in metrics(tmp_path)["nmse_db"].items()}
    assert pooled["crb"] < pooled["ideal"] < pooled["nominal"] and pooled["genie"] < pooled["ls"]
    assert np.isnan(stored(tmp_path / "dataset.h5", "observations")).mean() == pytest.approx(
        0.1, 0.1
    )


def test_another_order_is_not_reused(write_module, tmp_path, capsys):
    write_module(JITTER)
    keys = [f"+impairments.distortions.{name}._target_=mine.{name}" for name in ("jitter", "lose")]
    for order, is_reused in [(keys, False), (keys, True), (keys[::-1], False)]:
        mompnet("generate", tmp_path, TINY[1], "reuse=true", *order)
        assert ("dataset.h5 is up to date" in capsys.readouterr().out) == is_reused


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("adc.bitz=3", "unexpected keyword argument 'bitz'. It takes observations, rng, bits"),
        ("adc.bits=0", "bits must be a whole number"),
        ("acd.bits=3", "impairments.distortions.acd names no code"),
        ("adc._target_=mompnet_cli.phase_noise", "unexpected keyword argument 'bits'"),
        ("x._target_=mompnet_cli.phase_noise", "asks for std_deg"),
        ("x._target_=mine.flat", "must return observations of the shape (1, 8, 4, 32)"),
        ("x._target_=mine.endless", "returned infinity"),
    ],
)
def test_a_faulty_distortion_gets_one_line(keys, cause, write_module, tmp_path, capsys):
    write_module("def flat(y, rng): return y[0]\ndef endless(y, rng): return y + float('inf')")
    keys = "impairments=quantization", f"+impairments.distortions.{keys}"
    assert cause in refusal(capsys, "generate", tmp_path, TINY[1], *keys)
    assert not (tmp_path / "dataset.h5").exists()
