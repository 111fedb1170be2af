"""A yard between walls, as a scene file and as channels by the image method, both written out
with none of mompnet's own geometry."""

from dataclasses import dataclass
from itertools import product

import numpy as np

BS = np.array([0.0, 0.0, 7.0])
# Two ends on the ground, each. The last is a screen that hides a part of the yard.
WALLS = np.array(
    [[-14, -17, -16, 19], [-16, 19, 21, 16], [21, 16, 18, -18], [18, -18, -14, -17], [5, -7, 6, 5]],
    float,
).reshape(-1, 2, 2)
FREQUENCIES_HZ = 28e9 + (np.arange(64) - 31.5) * 8e6  # Delays wrap at 37 m.


def write_scene(folder, walls=WALLS, floor=None):
    """Of metal, which reflects everything. A `floor` is the slope of a concrete one along x."""
    folder.mkdir(exist_ok=True)
    corners = [(-40, -40), (40, -40), (40, 40), (-40, 40)]
    parts = {
        "metal": [[(*a, -9), (*b, -9), (*b, 30), (*a, 30)] for a, b in walls],
        "concrete": [[(x, y, floor * x) for x, y in corners]] if floor is not None else [],
    }
    xml = ""
    for name, quads in filter(lambda part: part[1], parts.items()):
        lines = [f"v {x} {y} {z}" for quad in quads for x, y, z in quad]
        lines += [f"f {i + 1} {i + k} {i + k + 1}" for i in range(0, len(lines), 4) for k in (2, 3)]
        (folder / f"{name}.obj").write_text("\n".join(lines) + "\n")
        xml += (
            f'<bsdf type="itu-radio-material" id="{name}"><string name="type" value="{name}"/>'
            f'</bsdf><shape type="obj" id="{name}-parts"><ref id="{name}" name="bsdf"/>'
            f'<string name="filename" value="{name}.obj"/></shape>'
        )
    (folder / "yard.xml").write_text(f'<scene version="2.1.0">{xml}</scene>')
    return folder / "yard.xml"


def _crossing(p, q, wall):
    """Where the segment from p to q meets a wall, if it does. Points are complex."""
    a, b = (p - wall[0]) / (wall[1] - wall[0]), (q - wall[0]) / (wall[1] - wall[0])
    if a.imag * b.imag > -1e-12:
        return None
    share = a.imag / (a.imag - b.imag)
    return p + share * (q - p) if 0 < (a + share * (b - a)).real < 1 else None


def _paths(user, walls):
    """For each, by up to three walls: its level length, first and last bearings, and bounces."""
    walls, user = walls @ [1, 1j], user[:2] @ [1, 1j]
    for route in (r for depth in range(4) for r in product(walls, repeat=depth)):
        images, points = [0j], [user]
        for a, b in route:
            images.append(a + (b - a) * np.conj((images[-1] - a) / (b - a)))
        for wall, image in zip(route[::-1], images[::-1], strict=False):
            points.append(points[-1] and _crossing(points[-1], image, wall))
        legs = list(zip(points, [*points[1:], 0j], strict=True))
        if None not in points and not any(_crossing(*leg, wall) for leg in legs for wall in walls):
            yield (
                abs(user - images[-1]),
                np.angle(points[-1]),
                np.angle(images[-1] - user),
                len(route),
            )


@dataclass
class Yard:
    y: np.ndarray
    variance: float
    users_m: np.ndarray
    line_of_sight: np.ndarray

    def errors_m(self, positions):
        return np.nan_to_num(np.linalg.norm(positions - self.users_m, axis=1), nan=np.inf)


def yard(count=40, walls=WALLS, layout=None, ramp=0.0, stretch=1.0, strangers=0, seed=0):
    """Observations of 12×4×64, off walls that are no metal. Each has `strangers` from nowhere."""
    rng, rows = np.random.default_rng(seed), []
    layout = np.outer((np.arange(12) - 5.5) / 2, [0, 1, 0]) if layout is None else layout
    while len(rows) < count:
        user, yaw = np.array([rng.uniform(-12, 17), rng.uniform(-14, 14), 1.5]), rng.uniform(0, 7)
        if not (found := list(_paths(user, walls))):
            continue
        level, first, last, bounces = np.array(found + [found[0]] * strangers).T
        extra = slice(len(found), None)
        first[extra], last[extra] = rng.uniform(0, 7, (2, strangers))
        level[extra] *= rng.uniform(0.7, 2, strangers)
        drop = 0 * level + user[2] - BS[2]
        lengths = np.hypot(level, drop)
        ways = (
            np.column_stack([level * np.cos(first), level * np.sin(first), drop]) / lengths[:, None]
        )
        channel = np.einsum(
            "p,pb,pm,pk->bmk",
            0.45**bounces * np.exp(2j * np.pi * rng.random(len(level))) / lengths,
            np.exp(2j * np.pi * (stretch * ways + ramp) @ layout.T),
            np.exp(1j * np.pi * np.outer(level / lengths * np.sin(last - yaw), np.arange(4) - 1.5)),
            np.exp(-2j * np.pi * np.outer(lengths, FREQUENCIES_HZ - 28e9) / 299792458),
        )
        rows.append((channel, user, 0 in bounces[: len(found)]))
    channels, users, sight = map(np.array, zip(*rows, strict=True))
    variance = np.mean(np.abs(channels) ** 2) / 3
    noise = rng.standard_normal((*channels.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    return Yard(channels + noise, variance, users, sight)
