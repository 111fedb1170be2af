"""What the matched paths' lengths and cosines leave, once each link has had its own position.

The rest is the walls' error, and whatever all links share: the bias, or a wrong pose of the BS.
The linear model is (M6) in equations.md, with the slopes and variances of `matching.py`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from mompnet_cli.maps.comparison import FEWEST_LINKS, TAILS, Comparison, student_cost
from mompnet_cli.maps.observed import LENGTH
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.maps.trust import Bias, Trust
from mompnet_cli.physics.combs import wrapped

WORST_WALLS_M = 1.0  # Chosen: a map whose walls are off by more is of no use.
# Chosen: the errors of the walls that are tried, √2 apart.
_WALL_ERRORS_M = np.geomspace(0.004, WORST_WALLS_M, 17)
_FREE_M = 30.0  # Chosen: how far a position may move to fit its paths.
# Chosen: the expected errors of the BS's yaw in degrees, and of x, y, z and all lengths in metres.
_POSE_SPREADS = np.array([5.0, 3.0, 3.0, 3.0, 3.0])
# Tuned: an error of the pose, in deviations and in its unit, and what it must leave of the walls'
# error.
_SIGNIFICANT, _LEAST_POSE_ERROR, _MENDED = 5, 0.15, 0.6


@dataclass(frozen=True)
class Adjustment:
    """Linear in the m coordinates of each of n links."""

    gaps: np.ndarray  # (n, m)
    along_state: np.ndarray  # (n, m, 4) in units of the state's spread
    along_bias: np.ndarray  # (n, m, T)
    along_pose: np.ndarray  # (n, m, 5)
    variances: np.ndarray  # (n, m) of the measurement
    moved: np.ndarray  # (n, m) more, for each square metre of the walls' error
    sharing: np.ndarray  # (n, m) how many links see that source
    sizes: np.ndarray  # (n,) degrees of freedom
    prior: Bias

    @classmethod
    def of(
        cls, found: Comparison, scene: SceneMap, trust: Trust, prior: Bias
    ) -> "Adjustment | None":
        """Unless too few links have more paths than their position takes up."""
        arrivals = found.arrivals
        observed = found.observed
        fixes = found.fixes
        matches = found.fixes.arrivals
        rows = np.sum(matches >= 0, axis=1) > 1
        if rows.sum() < FEWEST_LINKS:
            return None
        sources, used = arrivals.sources[matches], (matches >= 0) & rows[:, None]
        # e: what the matched arrivals leave of the measured cosines and lengths.
        offsets = fixes.positions_m[:, None] - arrivals.sources_m[sources]
        lengths = np.linalg.norm(offsets, axis=2, keepdims=True) + 1e-9
        ways, axes, turns = offsets / lengths, arrivals.axes[sources], scene.turns[sources]
        cosines = np.matvec(axes, ways)
        to_echoes = arrivals.coordinates[arrivals.echoes[matches]] - arrivals.coordinates[matches]
        gaps = (
            observed.coordinates - np.dstack([cosines, lengths]) - fixes.pulls[..., :1] * to_echoes
        )
        gaps[..., LENGTH] -= 0 if trust.is_timed else fixes.offsets_m[:, None]
        gaps = wrapped(gaps, arrivals.periods)

        # A and P: the slopes along each link's own state, and along the BS's pose.
        state, pose = np.zeros((*gaps.shape, 4)), np.zeros((*gaps.shape, 5))
        state[:, :, :LENGTH, :3] = (axes - cosines[..., None] * ways[:, :, None]) / lengths[
            ..., None
        ]
        state[:, :, LENGTH] = np.dstack([ways, np.ones_like(lengths)])
        swung = np.vecmat(np.cross(np.matvec(turns, ways), [0, 0, 1]), turns)
        pose[:, :, :LENGTH, 0] = np.radians(np.matvec(axes, swung))
        pose[..., 1:4], pose[..., 4] = -state[..., :3] @ turns.swapaxes(2, 3), state[..., 3]

        along_bias = prior.slopes(observed.coordinates)
        for along in (along_bias, pose):  # Without a clock, nothing shows a length that all share.
            along[..., -1] *= trust.is_timed

        def flat(values: np.ndarray, unused: float = 0) -> np.ndarray:
            mask = used.reshape(*used.shape, *[1] * (values.ndim - 2))
            return np.where(mask, values, unused)[rows].reshape(rows.sum(), -1, *values.shape[3:])

        sharing = np.bincount(sources[used], minlength=sources.max() + 1)[sources]
        spreads = [_FREE_M, _FREE_M, trust.height_std_m, min(trust.length_std_m, _FREE_M)]
        levers = np.dstack([0 * cosines + lengths**-2, np.ones_like(lengths)])
        return cls(
            gaps=flat(gaps),
            along_state=flat(state) * spreads,
            along_bias=flat(along_bias),
            along_pose=flat(pose),
            variances=flat(observed.variances + fixes.pulls[..., 1:] * to_echoes**2, 1),
            moved=flat(2 * found.walls[..., None] * levers),
            sharing=flat(0 * gaps + sharing[..., None]),
            sizes=used[rows].sum(axis=1) * gaps.shape[2] - (2 if trust.is_timed else 3),
            prior=prior,
        )

    def bias(self) -> tuple[float, Bias]:
        """The likeliest error of the walls in metres, and the bias."""
        return self._fit(self.along_bias, self.prior.covariance)

    def pose_errors(self, wall_error_m: float) -> np.ndarray:
        """What the BS's yaw, position and common length lack. Zero where they may be right.

        Misplaced walls may favour another pose by chance, but the right one also mends the walls.
        """
        along = np.dstack([self.along_bias, self.along_pose])
        prior = block_diag(self.prior.covariance, np.diag(_POSE_SPREADS**2))
        left_m, found = self._fit(along, prior)
        if left_m > _MENDED * wall_error_m:
            return np.zeros(len(_POSE_SPREADS))
        errors, stds = found.mean[-5:], np.sqrt(np.diag(found.covariance)[-5:])
        return errors * (np.abs(errors) > np.maximum(_SIGNIFICANT * stds, _LEAST_POSE_ERROR))

    def _fit(self, along: np.ndarray, prior: np.ndarray) -> tuple[float, Bias]:
        error = min(_WALL_ERRORS_M, key=lambda e: self._solve(along, prior, e**2 * self.moved)[0])
        # All links that see one wall share its error, so that together they count as one.
        return float(error), self._solve(along, prior, error**2 * self.moved * self.sharing)[1]

    def _solve(self, along: np.ndarray, prior: np.ndarray, moved: np.ndarray) -> tuple[float, Bias]:
        """The cost and the shared terms, by least squares in which a link that misfits counts
        less."""
        weights = 1 / (self.variances + moved)
        columns = np.dstack([self.along_state, along, self.gaps])
        products = columns.swapaxes(1, 2) @ (columns * weights[..., None])
        own, mixed = products[:, :4, :4] + np.eye(4), products[:, :4, 4:]
        products = products[:, 4:, 4:] - mixed.swapaxes(1, 2) @ np.linalg.solve(own, mixed)
        shares = np.ones(len(products))
        for _ in range(6):
            total = np.tensordot(shares, products, 1)
            covariance = np.linalg.solve(np.eye(len(prior)) + prior @ total[:-1, :-1], prior)
            left = np.append(-covariance @ total[:-1, -1], 1)
            misfits = products @ left @ left
            shares = np.minimum((TAILS + self.sizes) / (TAILS + np.maximum(misfits, 0)), 1)
        volume = np.linalg.slogdet(own)[1].sum() - np.log(weights).sum()
        return student_cost(misfits, self.sizes) + volume / 2, Bias(-left[:-1], covariance)
