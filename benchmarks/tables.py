"""The figures as Markdown, padded so that it also reads in a terminal."""

import re
import textwrap

BEGIN, END = "<!-- scripts/benchmark: begin -->", "<!-- scripts/benchmark: end -->"
QUICK_WARNING = "A quick run: these figures show only that the benchmark works."

_SCALES = {
    "s": [(1, " s"), (1e-3, " ms"), (1e-6, " µs")],
    "bytes": [(2**30, " GiB"), (2**20, " MiB"), (2**10, " KiB"), (1, " B")],
    "per s": [(1, "/s")],
    "share": [(0.01, "%")],
    "count": [(1, "")],
}


def number(value):
    """Three significant digits, and no exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def quantity(value, unit):
    scales = _SCALES[unit]
    size, symbol = next((scale for scale in scales if value >= scale[0]), scales[-1])
    return number(value / size) + symbol


def _row(figure):
    peer = ratio = target = ""
    if figure.peer:
        peer = f"{figure.peer}: {quantity(figure.peer_value, figure.unit)}"
    if figure.ratio is not None:
        ratio = f"{number(figure.ratio)}×" + (" as fast" if figure.kind == "speed" else "")
    if figure.target:
        nothing = (figure.target, figure.unit) == (1, "count")
        target = {
            "cost": f"within {figure.target:g}×",
            "speed": f"at least {figure.target:g}×",
            "amount": "none" if nothing else f"under {quantity(figure.target, figure.unit)}",
        }[figure.kind] + (": met" if figure.met else ": **missed**")
    return [figure.what, quantity(figure.value, figure.unit), peer, ratio, target]


def _table(figures):
    rows = [["", "Keystead", "Beside", "Ratio", "Target"], *map(_row, figures)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def render(conditions, results):
    versions = ", ".join(f"{name} {each}" for name, each in conditions["versions"].items())
    verdicts = [f.met for result in results for f in result.figures if f.target]
    opening = (
        f"Measured on {conditions['cores']} cores of {conditions['processor']} (load "
        f"{conditions['load']} at the start), with {versions}. Targets met: {sum(verdicts)} of "
        f"{len(verdicts)}."
    )
    parts = [f"**{QUICK_WARNING}**"] if conditions["quick"] else []
    parts.append(textwrap.fill(opening, 100))
    for result in results:
        parts += [f"### {result.title}", textwrap.fill(result.method, 100, break_on_hyphens=False)]
        if result.figures:
            parts.append(_table(result.figures))
        if result.problem:
            parts.append(f"**Not measured in full:** {result.problem}.")
    return "\n\n".join(filter(None, parts))


def update_page(page, markdown):
    """Replace what stands between the two marks, or append them. The rest of the page stays."""
    text = page.read_text(encoding="utf-8") if page.exists() else ""
    block = f"{BEGIN}\n\n{markdown}\n\n{END}"
    text, found = re.subn(f"{BEGIN}.*{END}", lambda _: block, text, flags=re.S)
    page.write_text(text if found else f"{text}\n{block}\n".lstrip("\n"), encoding="utf-8")
