"""Stand-alone pictures for the tools: a basis, a sweep of echo times, and power curves."""

import io

import numpy as np
from matplotlib.figure import Figure

from bids_mrs.spectrum import Array, Basis, broadened_spectrum


def _png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=110, metadata={"Software": None})
    return content.getvalue()


def basis_picture(basis: Basis) -> bytes:
    """Each metabolite in each combination, scaled to its tallest peak."""
    fine, spectra = broadened_spectrum(np.array(list(basis.signals.values())), basis.axes, 3 * basis.axes.width_scale)
    band = fine.band(0.8, 4.9)
    spectra = spectra[..., band].real
    spectra /= np.abs(spectra).max(axis=(0, 2), keepdims=True)
    figure = Figure((1 + 4.2 * len(spectra), 1.2 + 0.36 * len(basis.names)))
    panels = figure.subplots(1, len(spectra), sharey=True, squeeze=False)[0]
    for panel, title, rows in zip(panels, basis.signals, spectra, strict=True):
        panel.plot(fine.ppm[band], 1.1 * rows.T - np.arange(len(rows)), linewidth=0.8)
        panel.set(title=title, xlabel="ppm", xlim=(4.9, 0.8), yticks=-np.arange(len(rows)), yticklabels=basis.names)
    figure.tight_layout()
    return _png(figure)


def curves_picture(panels: list[tuple[str, str, dict[str, tuple[Array, Array]]]]) -> bytes:
    """Each panel is its x label, its y label, and its curves by name."""
    figure = Figure((5.5 * len(panels), 4), layout="tight")
    for axes, (x_label, y_label, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for name, (x, y) in curves.items():
            axes.plot(x, y, label=name, marker="." if len(x) < 40 else None)
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.grid(alpha=0.3)
        axes.legend()
    return _png(figure)
