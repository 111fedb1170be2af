"""What is known of a data set beyond its observations. Any part may be absent."""

from dataclasses import dataclass

import numpy as np

from mompnet_cli.physics.links import Links
from mompnet_cli.physics.observations import Rows
from mompnet_cli.physics.system import Hardware


@dataclass(frozen=True)
class Truth:
    channels: Rows | None = None  # (n, bs, ms, subcarrier)
    positions_m: np.ndarray | None = None  # (n, 3)
    hardware: Hardware | None = None
    links: Links | None = None


def hold_out(users: np.ndarray, fraction: float) -> np.ndarray:
    """Mark a share of each user's observations for testing; at least one stays for training.

    The choice does not depend on any seed, so runs on the same links share their test set.
    """
    order = np.random.default_rng(0).permutation(len(users))
    order = order[np.argsort(users[order], kind="stable")]
    counts = np.bincount(users)
    ranks = np.arange(len(users)) - np.repeat(np.cumsum(counts) - counts, counts)
    is_test = np.zeros(len(users), bool)
    is_test[order] = ranks < np.repeat(np.minimum(np.rint(fraction * counts), counts - 1), counts)
    return is_test
