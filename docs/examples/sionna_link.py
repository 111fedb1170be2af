"""Put MOMPnet in front of Sionna's equalizer. This needs `pip install ".[sionna]"`."""

import matplotlib.pyplot as plt
import numpy as np
from sionna import phy

from mompnet_cli import SionnaChannelEstimator, calibrate, slot_observations

phy.config.seed, users, carrier_hz = 0, 2, 28e9
pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
grid = phy.ofdm.ResourceGrid(14, 48, 120e3, users, **pilots)
models, antenna = phy.channel.tr38901, ("single", "V", "omni", carrier_hz)
arrays = models.Antenna(*antenna), models.AntennaArray(1, 8, *antenna)
umi = models.UMi(carrier_hz, "low", *arrays, "uplink", False, False)
umi.set_topology(*phy.channel.gen_single_sector_topology(24, users, "umi"))

# 24 slots of 16-QAM, through a BS whose 8 antennas have unknown gains.
rng = np.random.default_rng(0)
gains = (rng.uniform(0.6, 1, 8) * np.exp(1j * rng.uniform(-0.4, 0.4, 8))).astype(np.complex64)
h = gains.reshape(8, 1, 1, 1, 1) * phy.channel.GenerateOFDMChannel(umi, grid, True)(24)
bits = phy.mapping.BinarySource()([24, users, 1, 4 * grid.num_data_symbols])
x = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 4)(bits))
receive = phy.channel.ApplyOFDMChannel()

# Calibrate from the first 16 slots as they were received, and test on the others.
known = slot_observations(grid, receive(x[:16], h[:16], 0.03))
calibration = calibrate(**known, carrier_hz=carrier_hz, hardware="full")
estimators = {
    "Least squares": phy.ofdm.LSChannelEstimator(grid, "lin"),
    "MOMPnet": SionnaChannelEstimator(grid, calibration),
    "Perfect CSI": lambda y, no: (h[16:], 0.0),
}
equalizer = phy.ofdm.LMMSEEqualizer(grid, phy.mimo.StreamManagement(np.ones((1, users), int), 1))
demapper = phy.mapping.Demapper("maxlog", "qam", 4, hard_out=True)

snrs_db = np.array([0, 4, 8])
received = [(receive(x[16:], h[16:], no), no) for no in np.float32(10 ** (-snrs_db / 10))]
figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for name, estimator in estimators.items():
    found = [demapper(*equalizer(y, *estimator(y, no), no)) for y, no in received]
    rates = [np.mean(each != bits[16:]) for each in found]
    print(f"{name}: bit error rates", *(f"{rate:.4f}" for rate in rates))
    axes.semilogy(snrs_db, rates, "o-", label=name)
axes.set(xlabel="SNR at one antenna (dB)", ylabel="Uncoded bit error rate", xticks=snrs_db)
axes.legend()
figure.savefig("sionna_link.png")
