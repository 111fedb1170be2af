"""What is known of a data set beyond its observations. Any part may be absent."""

from dataclasses import dataclass

import numpy as np

from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.links import Links
from mompnet_cli.physics.observations import Rows
from mompnet_cli.physics.waves import PLANE, Waves


@dataclass(frozen=True)
class Truth:
    channels: Rows | None = None  # (n, bs, ms, subcarrier)
    positions_m: np.ndarray | None = None  # (n, 3)
    hardware: Hardware | None = None
    links: Links | None = None
    timing_offsets_s: np.ndarray | None = None  # (n,) which the links' delays include
    directions: np.ndarray | None = None  # (n, 3) unit vectors from the BS, NaN where unknown
    waves: Waves = PLANE  # that the links were simulated with
