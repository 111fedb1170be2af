"""The uplink of the link-level study, against Sionna and against a literal waveform."""

import numpy as np
import pytest
from helpers import assert_same
from uplink import CARRIER_HZ, PREFIX, SIZE, SYMBOLS, USERS, Paths, Uplink, phy

from mompnet_cli.physics.channels import white_noise
from mompnet_cli.sources.tr38901 import set_topology

RNG = np.random.default_rng(0)
SENT = white_noise((1, 2, SYMBOLS, SIZE), 1, RNG)
GAINS = white_noise((1, 3, 2, 2, 1), 1, RNG).repeat(SYMBOLS + 1, axis=4)


def test_within_the_prefix_it_is_sionnas_channel_in_the_frequency_domain():
    paths = Paths(GAINS, np.array([[[0, 2.3], [1.5, 6.9]]]))
    channels = phy.channel.cir_to_ofdm_channel(
        phy.channel.subcarrier_frequencies(SIZE, 1 / SIZE),
        GAINS[:, None, :, :, None, :, :-1],
        paths.delays[:, None].astype("f4"),
    )
    assert_same(paths.channels, channels.numpy())
    assert_same(paths.received(SENT), phy.channel.ApplyOFDMChannel()(SENT[:, :, None], channels))


def test_a_late_path_brings_the_symbol_before():
    delay, length = 30, PREFIX + SIZE
    waveform = phy.ofdm.OFDMModulator(PREFIX)(SENT[0, 0]).numpy()
    late = np.roll(waveform, delay).reshape(SYMBOLS, length)[:, PREFIX:]
    paths = Paths(np.ones((1, 1, 1, 1, SYMBOLS + 1), "c8"), np.full((1, 1, 1), delay))
    received = paths.received(SENT[:, :1])[0, 0, 0]
    assert_same(received, np.fft.fftshift(np.fft.fft(late, norm="ortho"), -1))
    expected = paths.channels[0, 0, 0, 0, 0] * SENT[0, 0]
    assert np.vdot(expected, received) / np.vdot(expected, expected) == pytest.approx(1, abs=0.05)


def test_a_user_who_approaches_has_a_positive_doppler_shift():
    phy.config.seed, uplink, speed = 0, Uplink(), 15
    users = np.tile(np.float32([[50 + user, 0, 1.5] for user in range(USERS)]), (8, 1, 1))
    bs, velocities = (
        np.tile(np.float32([0, 0, 10]), (8, 1, 1)),
        0 * users - np.float32([speed, 0, 0]),
    )
    set_topology(uplink.model, users, bs, 0 * users, 0 * bs, velocities, users[..., 0] < 0, True)
    first = uplink.paths().gains[..., 0, :]
    turn = np.angle(np.vdot(first[..., :-1], first[..., 1:])) / (2 * np.pi)
    shift_hz = speed * np.cos(np.arctan(8.5 / 50)) * CARRIER_HZ / 299792458
    assert turn / uplink.grid.ofdm_symbol_duration == pytest.approx(shift_hz, rel=0.15)
