"""What a check has to say about data or a result."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple

NOT_WHITE = "whiteness"  # the check that other checks of the noise give way to
# The checks that find no fault with the channels, and the words with which others say the same.
_OF_POSITIONS = ("timing", "grating_lobes", "layout", "anchors", "clock", "bursts", "scattering")
CHANNELS_HOLD = "Channels do not depend on it."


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


def of_channels(notices: Iterable[Notice]) -> list[Notice]:
    """What is left to tell someone who wants no positions."""
    return [
        notice._replace(effect=Effect.NONE)
        for notice in notices
        if notice.check not in _OF_POSITIONS and CHANNELS_HOLD not in notice.message
    ]


def to_records(notices: Iterable[Notice]) -> list[dict[str, str]]:
    return [notice._asdict() | {"effect": notice.effect.name.lower()} for notice in notices]


def from_records(records: Iterable[dict[str, Any]]) -> tuple[Notice, ...]:
    return tuple(Notice(r["check"], r["message"], Effect[r["effect"].upper()]) for r in records)


Doubt = Notice  # as pickles of release 0.2.0 call it
