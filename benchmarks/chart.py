"""The figures that have a target, as bars in an SVG."""

import dataclasses
import math
from xml.sax.saxutils import escape

from benchmarks.tables import QUICK_WARNING, number, quantity

WIDTH, ROW = 960, 20
AXIS_LEFT, AXIS_RIGHT = 470, 830
INK, FAINT, GRID, MET, MISSED = "#1f2328", "#656d76", "#d8dee4", "#2f6fb3", "#c8551b"
PANELS = {
    "speed": "Times as fast as the other (further right is better)",
    "cost": "Cost as a multiple of the other's (further left is better)",
    "amount": "Amount as a multiple of its limit (further left is better)",
}
TICKS = [digit * 10.0**power for power in range(-9, 9) for digit in (1, 2, 5)]
_MOST_TICKS = 9


def _text(x, y, words, anchor="start", colour=INK, style=""):
    position = f'x="{x:.0f}" y="{y}" text-anchor="{anchor}"'
    return f'<text {position} fill="{colour}" {style}>{escape(words.replace("`", ""))}</text>'


def _line(x, top, bottom, colour, width=1):
    return f'<path d="M{x:.1f} {top}V{bottom}" stroke="{colour}" stroke-width="{width}"/>'


def _panel(title, figures, top):
    """Bars start at 1×, on a logarithmic scale."""
    values = [1, 1.01, *(value for figure in figures for value in (figure.ratio, figure.target))]
    low = max(tick for tick in TICKS if tick <= min(values))
    high = min(tick for tick in TICKS if tick >= max(values))

    def x(value):
        return AXIS_LEFT + (AXIS_RIGHT - AXIS_LEFT) * math.log(value / low, high / low)

    yield _text(16, top + 16, title, style='font-weight="bold" font-size="14"')
    top += 28
    bottom = top + ROW * len(figures)
    ticks = [tick for tick in TICKS if low <= tick <= high]
    if len(ticks) > _MOST_TICKS:
        ticks = [tick for tick in TICKS[::3] if tick in ticks]
    for tick in ticks:
        yield _line(x(tick), top, bottom, FAINT if tick == 1 else GRID)
        yield _text(x(tick), bottom + 14, f"{tick:g}×", "middle", FAINT)
    for index, figure in enumerate(figures):
        y = top + ROW * index
        left, right = sorted([x(1), x(figure.ratio)])
        colour = MET if figure.met else MISSED
        yield _text(AXIS_LEFT - 12, y + 14, f"{figure.what} / {figure.peer}", "end")
        size = f'width="{max(right - left, 1):.1f}" height="12"'
        yield f'<rect x="{left:.1f}" y="{y + 4}" {size} fill="{colour}"/>'
        yield _line(x(figure.target), y + 2, y + ROW - 2, INK, 2)
        yield _text(AXIS_RIGHT + 56, y + 14, f"{number(figure.ratio)}×", "end")
        yield _text(AXIS_RIGHT + 66, y + 14, "met" if figure.met else "missed", colour=colour)


def _as_ratio(figure):
    if figure.kind != "amount":
        return figure
    limit, ratio = quantity(figure.target, figure.unit), figure.value / figure.target
    return dataclasses.replace(figure, peer=limit, ratio=ratio, target=1)


def render(conditions, results):
    every = (figure for result in results for figure in result.figures)
    # A count should often be zero, which a logarithmic scale lacks.
    targeted = [_as_ratio(figure) for figure in every if figure.target and figure.unit != "count"]
    parts, top = [], 8
    for kind, title in PANELS.items():
        if figures := [figure for figure in targeted if figure.kind == kind]:
            parts += _panel(title, figures, top)
            top += 56 + ROW * len(figures)
    footer = "A black mark is the target. The scales are logarithmic. "
    footer += QUICK_WARNING if conditions["quick"] else f"{conditions['cores']} cores, audit on."
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {top + 28}" '
            f'width="{WIDTH}" height="{top + 28}" font-family="sans-serif" font-size="12">',
            "<title>Keystead beside its peers and its targets</title>",
            '<rect width="100%" height="100%" fill="white"/>',
            *parts,
            _text(16, top + 14, footer, colour=FAINT),
            "</svg>\n",
        ]
    )
