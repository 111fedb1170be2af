"""Four UMi users on Sionna's link level, received in the time domain by a ULA."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.learning.backend import tf
from mompnet_cli.sources.tr38901 import channel_model, load_phy, set_topology

phy = load_phy()
CARRIER_HZ, ANTENNAS, USERS = 28e9, 16, 4
SIZE, PREFIX, SYMBOLS = 96, 7, 14  # The prefix lasts 0.6 µs, as in 5G at this spacing.
BITS, MESSAGE = 6, 3456  # 64-QAM, and one LDPC block of rate 1/2 in each slot


def covariances(channels: np.ndarray) -> list[np.ndarray]:
    """Along time, frequency and space, of true `channels` (n, antenna, symbol, subcarrier)."""
    rows = (np.moveaxis(channels, a, 0).reshape(channels.shape[a], -1) for a in (2, 3, 1))
    return [each @ each.conj().T / each.shape[1] for each in rows]


def sionna_lmmse(grid, fitted: list[np.ndarray], order: str = "t-f-s"):
    matrices = (tf.constant(each, tf.complex64) for each in fitted)
    interpolator = phy.ofdm.LMMSEInterpolator(grid.pilot_pattern, *matrices, order=order)
    return phy.ofdm.LSChannelEstimator(grid, interpolator=interpolator)


def flat_lmmse(channels: np.ndarray, order: str):
    """For one symbol full of pilots, fitted to `channels` (n, antenna, 1, subcarrier)."""
    size = channels.shape[3]
    pattern = phy.ofdm.PilotPattern(np.ones((1, 1, 1, size), bool), np.ones((1, 1, size), "c8"))
    grid = phy.ofdm.ResourceGrid(1, size, 1.44e6, pilot_pattern=pattern)
    return sionna_lmmse(grid, covariances(channels), order)


class Paths(NamedTuple):
    """From each user to the BS, in some slots."""

    gains: np.ndarray  # (slot, antenna, user, path, symbol + 1), where each OFDM symbol begins
    delays: np.ndarray  # (slot, user, path), in samples

    def take(self, slots) -> "Paths":
        return Paths(self.gains[slots], self.delays[slots])

    def through(self, gains: np.ndarray) -> "Paths":
        """Received by antennas with these `gains`."""
        return Paths(self.gains * gains[:, None, None, None], self.delays)

    def _gains_at(self, samples: np.ndarray) -> np.ndarray:
        """At some `samples` of each symbol, counted from the end of its prefix."""
        later = ((PREFIX + samples) / (PREFIX + SIZE)).astype("f4")
        return self.gains[..., :-1, None] * (1 - later) + self.gains[..., 1:, None] * later

    @property
    def _turns(self) -> np.ndarray:
        return np.exp(-2j * np.pi * self.delays[..., None] * (np.arange(SIZE) / SIZE - 0.5))

    @property
    def channels(self) -> np.ndarray:
        """What each value that is sent adds to its own resource element, in Sionna's axes.

        A path that arrives after the prefix misses a part of the FFT's window.
        """
        shares = np.clip(1 - np.ceil(self.delays - PREFIX).clip(0) / SIZE, 0, 1)[..., None]
        middles = self._gains_at(np.array([(SIZE - 1) / 2]))[..., 0]
        found = np.einsum("naups,nupk->nausk", middles, shares * self._turns, optimize=True)
        return found[:, None, :, :, None].astype("c8")

    def received(self, sent: np.ndarray) -> np.ndarray:
        """The slots (slot, 1, antenna, symbol, subcarrier) behind the BS's FFT, without noise.

        Each path brings a delayed copy of the continuous waveform of `sent` (slot, user, symbol,
        subcarrier). Where it is late, the window begins with the end of the symbol before.
        """
        samples, received = np.arange(SIZE), []
        for slot, values in enumerate(sent):
            own = self.take(slot)
            spectra = np.fft.ifftshift(values[:, None] * own._turns[:, :, None], -1)
            waves = np.fft.ifft(spectra, norm="ortho").astype("c8")
            before = np.roll(waves, (1, -PREFIX), (2, 3))  # The slot is sent again and again.
            is_late = samples < own.delays[..., None, None] - PREFIX
            arriving = np.where(is_late, before, waves)
            received.append(np.einsum("aupst,upst->ast", own._gains_at(samples), arriving))
        return np.fft.fftshift(np.fft.fft(received, norm="ortho"), -1)[:, None].astype("c8")


class Uplink:
    """96 subcarriers 120 kHz apart, with a comb for each user on the symbols 2 and 11.

    The time and the memory of Sionna's LMMSE grow too fast for a much wider grid.
    """

    def __init__(self) -> None:
        pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
        self.grid = phy.ofdm.ResourceGrid(SYMBOLS, SIZE, 120e3, USERS, 1, PREFIX, **pilots)
        models, known = phy.channel.tr38901, ("single", "V", "omni", CARRIER_HZ)
        arrays = models.AntennaArray(1, ANTENNAS, *known), models.Antenna(*known)
        # In an uplink, Sionna 1.2 takes a ray's Doppler shift from its angle at the BS. So a
        # downlink is drawn, and the channel is the same both ways.
        self.model = channel_model("umi", CARRIER_HZ, 0, *arrays, "downlink")
        self.encoder = phy.fec.ldpc.LDPC5GEncoder(MESSAGE, BITS * int(self.grid.num_data_symbols))
        self.streams = phy.mimo.StreamManagement(np.ones((1, USERS), int), 1)

    def draw(self, count: int, speed: float) -> Paths:
        """`count` slots of users in new places, each at unit power."""
        parts, speeds = [], {"min_ut_velocity": speed, "max_ut_velocity": speed}
        for _ in range(count // 4):
            topology = phy.channel.gen_single_sector_topology(4, USERS, "umi", **speeds)
            set_topology(self.model, *topology)
            parts.append(self.paths())
        return Paths(*map(np.concatenate, zip(*parts, strict=True)))

    def paths(self) -> Paths:
        """For the users as they are placed."""
        gains, delays_s = map(np.array, self.model(SYMBOLS + 1, 1 / self.grid.ofdm_symbol_duration))
        paths = Paths(gains[:, :, 0, 0].swapaxes(1, 2), delays_s[:, :, 0] * self.grid.bandwidth)
        powers = np.mean(np.abs(paths.channels) ** 2, axis=(1, 2, 4, 5, 6))
        return paths._replace(gains=paths.gains / np.sqrt(powers)[:, None, :, None, None])

    def send(self, paths: Paths, no: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Random bits, the received slots, and the interference in them from other symbols and
        other subcarriers."""
        bits = phy.mapping.BinarySource()([len(paths.gains), USERS, 1, MESSAGE])
        symbols = phy.mapping.Mapper("qam", BITS)(self.encoder(bits))
        sent = phy.ofdm.ResourceGridMapper(self.grid)(symbols)
        received = paths.received(sent.numpy()[:, :, 0])
        interference = received - phy.channel.ApplyOFDMChannel()(sent, paths.channels).numpy()
        return bits.numpy(), phy.channel.AWGN()(received, no).numpy(), interference

    @cached_property
    def decode(self):
        """From y, h_hat, err_var and no to bits, behind Sionna's LMMSE equalizer."""
        equalizer = phy.ofdm.LMMSEEqualizer(self.grid, self.streams)
        demapper = phy.mapping.Demapper("maxlog", "qam", BITS)
        decoder = phy.fec.ldpc.LDPC5GDecoder(self.encoder, num_iter=12)
        return tf.function(lambda *known: decoder(demapper(*equalizer(*known))))

    def spectral_efficiency(self, channels, interference, h_hat, err_var, no: float) -> float:
        """The sum over users of log2(1 + SINR), with the SINR that this equalizer really gets."""
        data = np.flatnonzero(~np.array(self.grid.pilot_pattern.mask, bool)[0, 0, :, 0])
        true, found, errors = (
            np.moveaxis(
                np.broadcast_to(x, channels.shape)[:, 0, :, :, 0][..., data, ::8], (1, 2), (3, 4)
            )
            for x in (channels, h_hat, err_var)
        )
        noise = (no + errors.sum(axis=-1))[..., None] * np.eye(ANTENNAS)
        weights = np.linalg.solve(found @ found.conj().mT + noise, found).conj().mT
        powers = np.abs(weights @ true) ** 2
        wanted = np.einsum("...uu->...u", powers)
        rest = powers.sum(axis=-1) - wanted + no * np.vecdot(weights, weights).real
        leaks = np.matvec(weights, np.moveaxis(interference[:, 0][..., data, ::8], 1, 3))
        rest += np.mean(np.abs(leaks) ** 2, axis=1, keepdims=True)
        return float(np.log2(1 + wanted / rest).sum(axis=-1).mean())
