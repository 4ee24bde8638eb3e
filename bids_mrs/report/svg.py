"""Small SVG charts. A plotting library would take longer to draw a report than the scan takes to process."""

from dataclasses import dataclass

import numpy as np
from markupsafe import Markup, escape

from bids_mrs.spectrum import Array

INK, RED, BLUE, GREY = "#1c2430", "#d1352b", "#2166ac", "#8a93a0"
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7a5195", "#666666")
_LEFT, _RIGHT, _TOP, _BOTTOM = 52, 12, 22, 36


@dataclass(frozen=True)
class Series:
    """`style` is line, dots, crosses, or band (the area between `y` and `upper`). `tag` is written beside the curve."""

    x: Array
    y: Array
    colour: str = INK
    label: str = ""
    style: str = "line"
    upper: Array | None = None
    tag: str = ""


def colour_of(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def _ticks(low: float, high: float, count: int) -> Array:
    rough = (high - low) / count
    step = min(s for s in np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(rough)) if s >= rough)
    return np.arange(np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9) + 1) * step + 0.0


def _range(values: list[Array], margin: float) -> tuple[float, float]:
    joined = np.concatenate([np.ravel(one) for one in values]).astype(float)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    pad = margin * (high - low) if high - low > 1e-9 * abs(high) else abs(high) * 0.1 or 1.0
    return float(low - pad), float(high + pad)


def chart(
    series: list[Series],
    x_label: str,
    y_label: str | None = None,
    size: tuple[int, int] = (520, 280),
    y_range: tuple[float, float] | None = None,
    categories: list[str] | None = None,
) -> Markup:
    """An axis labelled ppm runs right to left. Without `y_label` there is no y axis. `categories` name x = 0, 1, …"""
    width, height = size
    left = _LEFT if y_label else _RIGHT
    x_span = (
        (-0.6, len(categories) - 0.4)
        if categories
        else _range([s.x for s in series], 0.0 if x_label == "ppm" else 0.02)
    )
    y_span = y_range or _range([s.y for s in series] + [s.upper for s in series if s.upper is not None], 0.05)
    x_pixels = (width - _RIGHT, left) if x_label == "ppm" else (left, width - _RIGHT)

    def across(x: Array) -> Array:
        return np.interp(x, x_span, x_pixels)

    def down(y: Array) -> Array:
        return np.interp(y, y_span, (height - _BOTTOM, _TOP))

    parts = [
        f'<svg viewBox="0 0 {width} {height}" role="img" aria-label="{escape(y_label or "Spectrum")} '
        f'against {escape(x_label)}">'
    ]
    x_ticks = np.arange(len(categories)) if categories else _ticks(*x_span, 8)
    for index, x in enumerate(across(x_ticks)):
        text = (
            escape(categories[index][: max(width // (7 * len(categories)), 3)]) if categories else f"{x_ticks[index]:g}"
        )
        parts.append(
            f'<path class="grid" d="M{x:.0f} {_TOP}V{height - _BOTTOM}"/>'
            f'<text x="{x:.0f}" y="{height - 21}">{text}</text>'
        )
    parts.append(f'<text x="{(left + width) // 2}" y="{height - 5}">{escape(x_label)}</text>')
    if y_label:
        for value in _ticks(*y_span, 5):
            level = float(down(value))
            parts.append(
                f'<path class="grid" d="M{left} {level:.0f}H{width - _RIGHT}"/>'
                f'<text class="end" x="{left - 4}" y="{level + 4:.0f}">{value:.4g}</text>'
            )
        parts.append(f'<text transform="translate(11 {height // 2}) rotate(-90)">{escape(y_label)}</text>')
    legend_x = left
    for one in series:
        kept = np.isfinite(one.y)
        x, y = across(one.x[kept]), down(one.y[kept])
        if one.upper is not None:
            x, y = np.r_[x, x[::-1]], np.r_[y, down(one.upper[kept])[::-1]]
        parts.append(_shape(one, x, y))
        if one.tag and len(x):
            parts.append(f'<text class="end" x="{width - _RIGHT}" y="{y[0] - 3:.0f}">{escape(one.tag)}</text>')
        if one.label and legend_x < width - 40:
            parts.append(
                f'<text class="start" x="{legend_x}" y="13" style="fill:{one.colour}">■ {escape(one.label)}</text>'
            )
            legend_x += 24 + 7 * len(one.label)
    return Markup("".join(parts) + "</svg>")


def _shape(series: Series, x: Array, y: Array) -> str:
    # Integer steps of a fifth of a pixel make a short path.
    points = np.rint(5 * np.c_[x, y]).astype(int)
    if not len(points):
        return ""
    if series.style in ("dots", "crosses"):
        mark = "h0" if series.style == "dots" else "m-15-15l30 30m0-30l-30 30"
        path = "".join(f"M{a} {b}{mark}" for a, b in points.tolist())
    else:
        path = "M{} {}l".format(*points[0]) + " ".join(map(str, np.diff(points, axis=0).ravel().tolist())) + " 0 0"
    paint = "fill" if series.style == "band" else "stroke"
    return f'<path class="{series.style}" transform="scale(.2)" style="{paint}:{series.colour}" d="{path}"/>'
