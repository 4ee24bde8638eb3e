"""Small SVG charts. A plotting library would take longer to draw a report than the scan takes to process."""

import re
from dataclasses import dataclass
from importlib.resources import files

import numpy as np
from markupsafe import Markup, escape

from bids_mrs.spectrum import Array

INK, RED, BLUE, GREY = "#1c2430", "#d1352b", "#2166ac", "#8a93a0"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#666666")  # Okabe and Ito's
GOLDEN_ANGLE_DEG = 137.5
AXIS, EDGE, TOP, BOTTOM, LEGEND_ROW, LETTER = 52, 12, 8, 36, 15, 6.5  # in pixels
STEPS = 20  # paths are written in whole steps, of which a pixel has this many; that is short, and bears zooming

Span = tuple[float, float]


@dataclass(frozen=True)
class Series:
    """`style` is line, dots, crosses, or band (the area between `y` and `upper`); further words are CSS classes.

    `tag` is written beside the curve. `links` gives each dot its name and address, and `ringed` marks some of them.
    """

    x: Array
    y: Array
    colour: str = INK
    label: str = ""
    style: str = "line"
    upper: Array | None = None
    tag: str = ""
    links: list[tuple[str, str]] | None = None
    ringed: Array | None = None


@dataclass(frozen=True)
class Frame:
    """The plotting area, in the chart's pixels. The spans run left to right, and bottom to top."""

    left: int
    top: int
    width: int
    height: int
    x_span: Span
    y_span: Span

    def across(self, x: Array) -> Array:
        return (x - self.x_span[0]) / (self.x_span[1] - self.x_span[0]) * self.width

    def down(self, y: Array) -> Array:
        return (self.y_span[1] - y) / (self.y_span[1] - self.y_span[0]) * self.height


def colour_of(index: int) -> str:
    return PALETTE[index] if index < len(PALETTE) else f"hsl({index * GOLDEN_ANGLE_DEG % 360:.0f},55%,42%)"


def ticks(span: Span, count: int) -> Array:
    low, high = sorted(span)
    rough = (high - low) / count
    step = min(s for s in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough)) if s >= rough)
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0


def span_of(values: list[Array], margin: float) -> Span:
    joined = np.concatenate([np.zeros(0), *(np.ravel(one) for one in values)]).astype(float)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    pad = margin * (high - low) if high - low > 1e-9 * abs(high) else abs(high) * 0.1 or 1.0
    return float(low - pad), float(high + pad)


def chart(
    series: list[Series],
    x_label: str,
    y_label: str,
    size: tuple[int, int] = (520, 280),
    y_span: Span | None = None,
    categories: list[str] | None = None,
) -> Markup:
    """`categories` name x = 0, 1, …"""
    legend, top = _legend(series, AXIS, size[0])
    x_span = (-0.6, len(categories) - 0.4) if categories else span_of([one.x for one in series], 0.03)
    y_span = y_span or span_of([one.y for one in series], 0.06)
    frame = Frame(AXIS, top, size[0] - AXIS - EDGE, size[1] - top - BOTTOM, x_span, y_span)
    parts = [legend, _x_axis(frame, x_label, categories), _y_axis(frame, y_label), _panel(frame, series)]
    return _whole(size, f"{y_label} against {x_label}" if x_label else y_label, parts)


def spectrum_chart(series: list[Series], size: tuple[int, int], title: str, view_ppm: Span | None = None) -> Markup:
    """Shift falls to the right. The page's script zooms it; `view_ppm` is what shows at first."""
    whole = span_of([one.x for one in series], 0.0)
    low, high = (max(view_ppm[0], whole[0]), min(view_ppm[1], whole[1])) if view_ppm else whole
    edges = [y[(one.x >= low) & (one.x <= high)] for one in series for y in (one.y, one.upper) if y is not None]
    legend, top = _legend(series, EDGE, size[0])
    margin = int(LETTER * max(len(one.tag) for one in series)) + EDGE
    frame = Frame(EDGE, top, size[0] - EDGE - margin, size[1] - top - BOTTOM, (high, low), span_of(edges, 0.04))
    tags = [
        f'<text class="start" x="{frame.left + frame.width + 5}" y="{top + frame.down(np.median(one.y)) + 4:.0f}" '
        f'style="fill:{one.colour}">{escape(one.tag)}</text>'
        for one in series
        if one.tag
    ]
    parts = [legend, _x_axis(frame, "Chemical shift (ppm)"), _panel(frame, series), *tags]
    kind = "spectrum stacked" if tags else "spectrum"
    return _whole(size, title, parts, f' class="{kind}" data-view="{high} {low}" data-whole="{whole[1]} {whole[0]}"')


def interval_chart(rows: list[tuple[str, float, float, float]], x_label: str, width: int = 760) -> Markup:
    """A forest plot. Each row is a label, an estimate, and the two ends of its interval."""
    left, step = int(min(LETTER * max(len(row[0]) for row in rows), 0.6 * width)) + EDGE, 22
    x_span = span_of([np.zeros(1), np.array([row[1:] for row in rows])], 0.06)
    frame = Frame(left, TOP, width - left - EDGE, step * len(rows), x_span, (len(rows) - 0.5, -0.5))
    series, labels = [Series(np.zeros(2), np.array(frame.y_span), GREY)], []
    for index, (label, estimate, low, high) in enumerate(rows):
        series.append(Series(np.array([low, high]), np.full(2, index), BLUE, style="line heavy"))
        series.append(Series(np.array([estimate]), np.array([index]), BLUE, style="dots"))
        labels.append(f'<text class="end" x="{left - 6}" y="{TOP + step * index + 15}">{escape(label)}</text>')
    return _whole(
        (width, frame.height + TOP + BOTTOM), x_label, [_x_axis(frame, x_label), *labels, _panel(frame, series)]
    )


def standalone(figure: Markup) -> str:
    """A file for a paper: with its own style, and without links."""
    opening, rest = re.sub(r"</?a\b[^>]*>", "", str(figure)).split(">", 1)
    width, height = re.findall(r'viewBox="0 0 (\d+) (\d+)"', opening)[0]
    style = files("bids_mrs.report").joinpath("templates/charts.css").read_text("utf-8")
    return (
        f'{opening} xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'font-family="Helvetica, Arial, sans-serif"><style>{style}</style>{rest}\n'
    )


def _whole(size: tuple[int, int], title: str, parts: list[str], more: str = "") -> Markup:
    opening = f'<svg viewBox="0 0 {size[0]} {size[1]}" role="group" aria-label="{escape(title)}"{more}>'
    return Markup(opening + "".join(parts) + "</svg>")


def _legend(series: list[Series], left: int, width: int) -> tuple[str, int]:
    """It stands above the plot, in as many rows as it needs. Gives where the plot may begin."""
    parts, x, rows = [], left, 0
    for label, colour in dict.fromkeys((one.label[:30], one.colour) for one in series if one.label):
        length = int(LETTER * len(label)) + 26
        x, rows = (left, rows + 1) if not rows or x + length > width else (x, rows)
        parts.append(
            f'<text class="start" x="{x}" y="{rows * LEGEND_ROW - 2}" style="fill:{colour}">■ {escape(label)}</text>'
        )
        x += length
    return "".join(parts), TOP + rows * LEGEND_ROW


def _x_axis(frame: Frame, label: str, categories: list[str] | None = None) -> str:
    values = np.arange(len(categories)) if categories else ticks(frame.x_span, max(frame.width // 60, 4))
    letters = max(int(frame.width / LETTER / len(values)) - 1, 4)
    texts = [_shortened(name, letters) for name in categories] if categories else [f"{value:g}" for value in values]
    bottom = frame.top + frame.height
    marks = [
        f'<path class="grid" d="M{x:.1f} {frame.top}V{bottom}"/>'
        f'<text x="{x:.1f}" y="{bottom + 15}">{escape(text)}</text>'
        for x, text in zip(frame.left + frame.across(values), texts, strict=True)
    ]
    return (
        f'<g class="ticks">{"".join(marks)}</g><path class="axis" d="M{frame.left} {bottom}h{frame.width}"/>'
        f'<text x="{frame.left + frame.width // 2}" y="{bottom + 31}">{escape(label)}</text>'
    )


def _shortened(name: str, letters: int) -> str:
    """Labels such as site01 and site02 differ at their ends."""
    return name if len(name) <= letters else f"{name[: letters - 3]}…{name[-2:]}"


def _y_axis(frame: Frame, label: str) -> str:
    values = ticks(frame.y_span, 6)
    marks = [
        f'<path class="grid" d="M{frame.left} {y:.1f}h{frame.width}"/>'
        f'<text class="end" x="{frame.left - 4}" y="{y + 4:.0f}">{value:.4g}</text>'
        for value, y in zip(values, frame.top + frame.down(values), strict=True)
    ]
    middle = frame.top + frame.height // 2
    return "".join(marks) + f'<text transform="translate(11 {middle}) rotate(-90)">{escape(label)}</text>'


def _panel(frame: Frame, series: list[Series]) -> str:
    """An inner SVG element cuts off what lies beyond it."""
    shapes = "".join(_linked_dots(one, frame) if one.links else _path(one, frame) for one in series)
    place = f'x="{frame.left}" y="{frame.top}" width="{frame.width}" height="{frame.height}"'
    return f'<svg class="panel" {place}>{shapes}</svg>'


def _path(series: Series, frame: Frame) -> str:
    kept = np.isfinite(series.y)
    x, y = frame.across(series.x[kept]), frame.down(series.y[kept])
    if series.upper is not None:
        x, y = np.r_[x, x[::-1]], np.r_[y, frame.down(series.upper[kept])[::-1]]
    points = np.rint(STEPS * np.c_[x, y]).astype(int)
    if not len(points):
        return ""
    if series.style in ("dots", "crosses"):
        mark = "h0" if series.style == "dots" else "m-60-60l120 120m0-120l-120 120"
        path = "".join(f"M{a} {b}{mark}" for a, b in points.tolist())
    else:
        path = "M{} {}l".format(*points[0]) + " ".join(map(str, np.diff(points, axis=0).ravel().tolist())) + " 0 0"
    paint = "fill" if series.style == "band" else "stroke"
    return (
        f'<path class="fine {series.style}" transform="scale({1 / STEPS})" style="{paint}:{series.colour}" d="{path}"/>'
    )


def _linked_dots(series: Series, frame: Frame) -> str:
    ringed = np.zeros(len(series.x), bool) if series.ringed is None else series.ringed
    dots = []
    for x, y, (name, address), is_ringed in zip(
        frame.across(series.x), frame.down(series.y), series.links or (), ringed, strict=True
    ):
        if np.isfinite(y):
            kind, remark = (' class="outlier"', " (outlier)") if is_ringed else ("", "")
            dot = f'<circle cx="{x:.0f}" cy="{y:.0f}" r="4"{kind}><title>{escape(name)}{remark}</title></circle>'
            dots.append(f'<a href="{escape(address)}">{dot}</a>')
    return f'<g fill="{series.colour}">{"".join(dots)}</g>'
