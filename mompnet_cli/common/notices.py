"""What a check has to say about data or a result."""

from collections.abc import Iterable
from enum import Flag, IntEnum, auto
from typing import Any, NamedTuple

NOT_WHITE = "whiteness"  # the check that other checks of the noise give way to
# The words with which a notice says that it concerns positions alone, if its check may not.
CHANNELS_HOLD = "Channels do not depend on it."


class Trait(Flag):
    """What holds for every notice of a check."""

    OF_POSITIONS = auto()  # It finds no fault with the channels.
    OF_RANGES = auto()  # It finds no fault with the directions.
    OF_THE_MODEL = auto()  # If it affects positions, it holds wherever the model is used.
    OF_THE_DATA = auto()  # It holds wherever the data set is used.
    SETTLED_BY_A_MAP = auto()  # It ends if the observations bear a map out.
    SETTLED_BY_ANCHORS = auto()  # It ends if anchors agree with the observations.


# Other checks have none of these traits.
_TRAITS = {
    "anchor_delays": Trait.OF_POSITIONS | Trait.OF_RANGES | Trait.OF_THE_MODEL,
    "anchors": Trait.OF_POSITIONS | Trait.OF_THE_MODEL,
    "band": Trait.OF_THE_MODEL,
    "bursts": Trait.OF_POSITIONS,
    "clock": Trait.OF_POSITIONS,
    "conjugate": Trait.SETTLED_BY_A_MAP,
    "directions": Trait.OF_THE_MODEL,
    "ends": Trait.OF_THE_MODEL
    | Trait.OF_THE_DATA
    | Trait.SETTLED_BY_A_MAP
    | Trait.SETTLED_BY_ANCHORS,
    "gaps": Trait.OF_THE_DATA,
    "grating_lobes": Trait.OF_POSITIONS,
    "layout": Trait.OF_POSITIONS | Trait.SETTLED_BY_A_MAP,
    "map": Trait.OF_RANGES,
    "precursors": Trait.OF_POSITIONS | Trait.OF_RANGES,
    "recordings": Trait.OF_POSITIONS,
    "scattering": Trait.OF_POSITIONS | Trait.SETTLED_BY_A_MAP,
    "timing": Trait.OF_POSITIONS | Trait.OF_RANGES | Trait.SETTLED_BY_A_MAP,
    NOT_WHITE: Trait.OF_THE_DATA,
}


class Effect(IntEnum):
    """What a notice does to positions."""

    NONE = 0
    WEAKENS = 1  # They keep their fix, with a low confidence.
    WITHHOLDS = 2


class Notice(NamedTuple):
    """What a failed check reports. `str(notice)` is the text that a command prints."""

    check: str  # a name for programs
    message: str  # what was seen, its likely cause, and the key that mends it
    effect: Effect = Effect.NONE

    def __str__(self) -> str:
        endings = "", " Positions get a low confidence.", " No position is given."
        return self.message + endings[self.effect]

    @property
    def notice(self) -> str:
        """The message, followed by what it means for positions."""
        return str(self)


def traits(notice: Notice) -> Trait:
    return _TRAITS.get(notice.check, Trait(0))


def of_channels(notices: Iterable[Notice]) -> list[Notice]:
    """What is left to tell someone who wants no positions."""
    return [
        notice._replace(effect=Effect.NONE)
        for notice in notices
        if Trait.OF_POSITIONS not in traits(notice) and CHANNELS_HOLD not in notice.message
    ]


def to_records(notices: Iterable[Notice]) -> list[dict[str, str]]:
    return [notice._asdict() | {"effect": notice.effect.name.lower()} for notice in notices]


def from_records(records: Iterable[dict[str, Any]]) -> tuple[Notice, ...]:
    return tuple(Notice(r["check"], r["message"], Effect[r["effect"].upper()]) for r in records)


Doubt = Notice  # as pickles of release 0.2.0 call it
