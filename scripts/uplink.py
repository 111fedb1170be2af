"""Four UMi users on Sionna's link level, received by a ULA with wrong gains."""

from functools import cached_property

import numpy as np

from mompnet_cli.learning.backend import tf
from mompnet_cli.sources.tr38901 import channel_model, load_phy

phy = load_phy()
CARRIER_HZ, ANTENNAS, USERS = 28e9, 16, 4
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


class Uplink:
    """96 subcarriers 120 kHz apart, with a comb for each user on the symbols 2 and 11.

    The time and the memory of Sionna's LMMSE grow too fast for a much wider grid.
    """

    def __init__(self) -> None:
        self.grid = phy.ofdm.ResourceGrid(
            14, 96, 120e3, USERS, 1, 7, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
        )
        models, known = phy.channel.tr38901, ("single", "V", "omni", CARRIER_HZ)
        arrays = models.AntennaArray(1, ANTENNAS, *known), models.Antenna(*known)
        self.model = channel_model("umi", CARRIER_HZ, 0, *arrays)
        self.encoder = phy.fec.ldpc.LDPC5GEncoder(MESSAGE, BITS * int(self.grid.num_data_symbols))
        self.streams = phy.mimo.StreamManagement(np.ones((1, USERS), int), 1)

    def channels(self, count: int, speed: float) -> np.ndarray:
        """At unit power, (slot, 1, antenna, user, 1, symbol, subcarrier)."""
        generate, parts = phy.channel.GenerateOFDMChannel(self.model, self.grid, True), []
        for _ in range(count // 4):
            known = {"min_ut_velocity": speed, "max_ut_velocity": speed}
            users, bs, turns, *rest = phy.channel.gen_single_sector_topology(
                4, USERS, "umi", **known
            )
            self.model.set_topology(users, bs, turns, *rest)
            parts.append(generate(4).numpy())
        return np.concatenate(parts)

    def send(self, channels: np.ndarray, no: float) -> tuple[np.ndarray, np.ndarray]:
        """Random bits, and the received slots."""
        bits = phy.mapping.BinarySource()([len(channels), USERS, 1, MESSAGE])
        symbols = phy.mapping.Mapper("qam", BITS)(self.encoder(bits))
        sent = phy.ofdm.ResourceGridMapper(self.grid)(symbols)
        return bits.numpy(), phy.channel.ApplyOFDMChannel()(sent, channels, no).numpy()

    @cached_property
    def decode(self):
        """From y, h_hat, err_var and no to bits, behind Sionna's LMMSE equalizer."""
        equalizer = phy.ofdm.LMMSEEqualizer(self.grid, self.streams)
        demapper = phy.mapping.Demapper("maxlog", "qam", BITS)
        decoder = phy.fec.ldpc.LDPC5GDecoder(self.encoder, num_iter=12)
        return tf.function(lambda *known: decoder(demapper(*equalizer(*known))))

    def spectral_efficiency(self, channels, h_hat, err_var, no: float) -> float:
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
        return float(np.log2(1 + wanted / rest).sum(axis=-1).mean())
