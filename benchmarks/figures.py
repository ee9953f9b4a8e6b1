"""A measured value, what it is set beside, and its target."""

from dataclasses import dataclass, field

MIB = 2**20

SAME = 1.2
"""The ratio up to which two costs count as the same."""


class NotMeasured(Exception):
    """Why a figure is missing, in words that can stand under its table."""


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    unit: str  # "s", "bytes", "per s", "share" or "count"
    kind: str  # what the target bounds: the ratio, as a "cost" or a "speed", or the "amount"
    target: float | None
    met: bool | None
    peer: str | None = None
    peer_value: float | None = None
    ratio: float | None = None


@dataclass
class Result:
    topic: str
    title: str
    method: str = ""
    figures: list[Figure] = field(default_factory=list)
    problem: str | None = None


def cost(what, ours, peer, theirs, *, within=None, unit="s"):
    ratio = ours / theirs
    return Figure(what, ours, unit, "cost", within, within and ratio <= within, peer, theirs, ratio)


def speed(what, ours, peer, theirs, *, at_least=None, unit="s"):
    ratio = theirs / ours if unit == "s" else ours / theirs
    met = at_least and ratio >= at_least
    return Figure(what, ours, unit, "speed", at_least, met, peer, theirs, ratio)


def amount(what, value, unit, *, under=None, peer=None, theirs=None):
    ratio = value / theirs if theirs else None
    return Figure(what, value, unit, "amount", under, under and value < under, peer, theirs, ratio)
