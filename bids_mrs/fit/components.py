"""The signals of a linear-combination model: metabolites, macromolecules, lipid and nuisance terms."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.fit.models import Model
from bids_mrs.spectrum import MHZ_AT_3T, NAA_PPM, Array, Axes, Basis, gaussian_decay, rotation

MM30_TO_MM09 = 2 / 3
TIES = {"soft": (0.1, 0.1), "tied": (0.25, 0.4)}  # the SD and the floor of each prior

# Broad signals at short TE, as (ppm, width in ppm, protons), with their usual ratios (Provencher 1993).
BROAD = {
    "MM09": ((0.91, 0.14, 3.0),),
    "MM12": ((1.21, 0.15, 2.0),),
    "MM14": ((1.43, 0.17, 2.0),),
    "MM17": ((1.67, 0.15, 2.0),),
    "MM20": ((2.08, 0.15, 1.33), (2.25, 0.2, 0.33), (1.95, 0.15, 0.33), (3.0, 0.2, 0.4)),
    "Lip09": ((0.89, 0.14, 3.0),),
    "Lip13": ((1.28, 0.15, 2.0),),
    "Lip13b": ((1.28, 0.089, 2.0),),
    "Lip20": ((2.04, 0.15, 1.33), (2.25, 0.15, 0.67), (2.8, 0.2, 0.87)),
}
BROAD_RATIOS = {
    "MM12": (("MM09",), 0.3, 0.25),
    "MM14": (("MM09",), 0.75, 0.45),
    "MM17": (("MM09",), 0.375, 0.3),
    "MM20": (("MM09",), 1.5, 0.375),
    "Lip09": (("Lip13", "Lip13b"), 0.267, 0.13),
    "Lip20": (("Lip13", "Lip13b"), 0.15, 0.07),
}
# Further macromolecules, which the list above leaves out or ties too firmly: ppm, width, and SD relative to tCr.
MORE_BROAD = (
    (2.05, 0.16, 0.1),
    (2.28, 0.15, 0.1),
    (2.7, 0.15, 0.02),
    (3.0, 0.15, 0.05),
    (3.21, 0.14, 0.04),
    (3.78, 0.25, 0.1),
    (3.97, 0.15, 0.05),
)
SHORT_TE_GAIN = 2.0
# Signals too weak and overlapped to stand alone: their usual ratio to tCr, which is also the prior's SD.
MINOR = {"Gly": 0.1, "Ser": 0.06, "PE": 0.18, "Glc": 0.15, "Ala": 0.08, "Ace": 0.04}


@dataclass(frozen=True)
class Prior:
    """An amplitude is `ratio` ± `sd` times the sum of the `of` amplitudes.

    For the SD that sum counts as at least `floor` times creatine, so that its absence does not forbid the signal.
    """

    of: tuple[str, ...]
    ratio: float
    sd: float
    floor: float = 0.1


@dataclass(frozen=True)
class Component:
    """One signal, as an FID for each combination that holds it.

    Attributes
    ----------
    basis_index : its row in the basis, which the sequence's variations follow
    follows : the component whose shift and width it shares
    looseness : how many times more than a metabolite it may shift and broaden
    """

    name: str
    fids: dict[str, Array]
    basis_index: int | None = None
    follows: str | None = None
    looseness: float = 1.0
    signed: bool = False
    prior: Prior | None = None
    reported: bool = True


def broad_signal(axes: Axes, *peaks: tuple[float, float, float]) -> Array:
    """Gaussian peaks of (ppm, width in ppm at 3 T, area). Part of a width is coupling, which does not scale."""
    ppm, width_ppm, area = np.array(peaks).T
    width_hz = width_ppm * MHZ_AT_3T * (axes.frequency_mhz / MHZ_AT_3T) ** 0.6
    decay = gaussian_decay(width_hz[:, None], axes.time_s)
    return area @ (rotation(axes.offset_hz(ppm), axes) * decay)


def is_macromolecule(name: str) -> bool:
    return name.upper().startswith(("MM", "MAC"))


def build_components(basis: Basis, scheme: Scheme, axes: Axes, model: Model) -> list[Component]:
    """Macromolecule signals that the basis brings take the place of the built-in ones."""
    components = [
        Component(name, {key: fids[index, : axes.points] for key, fids in basis.signals.items()}, index)
        for index, name in enumerate(basis.names)
    ]
    own = [component for component in components if is_macromolecule(component.name)]
    if scheme.coedits_macromolecules and not any(c.fids.get("diffGABA", np.zeros(1)).any() for c in own):
        components = _with_coedited(components, axes, model.macromolecules)
    if model.adaptive:
        in_sum = any(c.fids.get("sum", np.zeros(1)).any() for c in own)
        components = [replace(c, prior=_minor_prior(c)) for c in components]
        components += _broad_terms(scheme, axes, with_macromolecules=not in_sum) + _nuisance(scheme, axes)
    return components


def _minor_prior(component: Component) -> Prior | None:
    usual = MINOR.get(component.name)
    return component.prior if usual is None else Prior(("Cr", "PCr"), usual, usual)


def _with_coedited(components: list[Component], axes: Axes, treatment: str) -> list[Component]:
    """Murdoch and Dydak's treatments. A unit is the protons' area in ON − OFF, and the difference is half that."""
    mm09, mm30 = broad_signal(axes, (0.915, 0.08, 1.5)), broad_signal(axes, (3.0, 0.11, 1.0))

    def coedited(name: str, fid: Array, looseness: float, prior: Prior | None = None) -> Component:
        # They are in ON and all but absent from OFF, so the sum holds as much of them as the difference.
        return Component(name, {"sum": fid, "diffGABA": fid}, looseness=looseness, prior=prior)

    if treatment == "fixed40":
        return [_plus_forty_percent(c, axes) if c.name == "GABA" else c for c in components]
    if treatment == "fixed":
        return [*components, coedited("MM30", mm30 + mm09 / MM30_TO_MM09, 2.0)]
    components = [*components, Component("MM09", {"diffGABA": mm09}, looseness=3.0)]
    if treatment == "baseline":
        return components
    prior = Prior(("MM09",), MM30_TO_MM09, *TIES[treatment]) if treatment in TIES else None
    return [*components, coedited("MM30", mm30, 2.0, prior)]


def edited_area(difference: Array, axes: Axes) -> float:
    """The area of a signal around 3 ppm, in protons."""
    decay = np.exp(-((20 * axes.time_s) ** 2))
    decay[0] /= 2
    spectrum = np.fft.fftshift(np.fft.fft(difference * decay))
    return float(2 * spectrum[axes.band(2.7, 3.35)].real.sum() / axes.points)


def _plus_forty_percent(gaba: Component, axes: Axes) -> Component:
    """Oeltzschner 2019: a 10 Hz Gaussian with 40% of GABA's area at 3 ppm."""
    if "diffGABA" not in gaba.fids:
        return gaba
    extra = broad_signal(axes, (3.0, 10 / MHZ_AT_3T, 0.4 * edited_area(gaba.fids["diffGABA"], axes)))
    return replace(gaba, fids=gaba.fids | {"diffGABA": gaba.fids["diffGABA"] + extra})


def _broad_terms(scheme: Scheme, axes: Axes, with_macromolecules: bool) -> list[Component]:
    edited = len(scheme.conditions) > 1
    tag = " (sum)" if edited else ""
    terms = []
    for name, peaks in BROAD.items():
        if with_macromolecules or not is_macromolecule(name):
            of, ratio, sd = BROAD_RATIOS.get(name, ((), 0.0, 0.0))
            # At long TE coupling and relaxation change the ratios, so they hold only loosely.
            prior = Prior(tuple(other + tag for other in of), ratio, sd * (2 if edited else 1)) if of else None
            fids = {"sum": broad_signal(axes, *peaks)}
            terms.append(Component(name + tag, fids, looseness=3.0, prior=prior, reported=not edited))
    for ppm, width_ppm, sd in MORE_BROAD if with_macromolecules else ():
        fids = {"sum": broad_signal(axes, (ppm, width_ppm, 2.0))}
        prior = Prior(("Cr", "PCr"), 0.0, sd * (1 if edited else SHORT_TE_GAIN))
        terms.append(Component(f"MM{ppm:.1f}", fids, follows="MM09" + tag, signed=True, prior=prior, reported=False))
    return terms


def _nuisance(scheme: Scheme, axes: Axes) -> list[Component]:
    """Signals whose size depends on details that no simulation knows: saturation, and unstable lipid."""
    creatine, naa = ("Cr", "PCr"), ("NAA", "NAAG")

    def term(name: str, key: str, fid: Array, of: tuple[str, ...], sd: float, follows: str | None = None) -> Component:
        prior = Prior(of, 0.0, sd)
        return Component(f"{name} ({key})", {key: fid}, None, follows, 3.0, True, prior, False)

    methylene, acetyl = 2 * rotation(axes.offset_hz(3.92), axes), 3 * rotation(axes.offset_hz(NAA_PPM), axes)
    terms = [term("CrCH2", "sum", methylene, creatine, 0.15, "Cr")]
    # Lipid from outside the voxel comes in any phase.
    for label, peaks in (("broad", ((1.3, 0.3, 2.0),)), ("narrow", ((1.3, 0.16, 2.0), (0.9, 0.16, 0.4)))):
        for degrees in (0, 90):
            lipid = broad_signal(axes, *peaks) * np.exp(1j * np.radians(degrees))
            terms.append(term(f"Lipid, {label}, {degrees}°", "sum", lipid, creatine, 1.0, f"Lipid, {label}, 0° (sum)"))
    for key in list(scheme.combinations)[1:]:
        if key == "diffGABA":
            terms.append(term("NAA", key, acetyl, naa, 0.03, "NAA"))
            terms.append(term("MM20", key, broad_signal(axes, (2.03, 0.15, 2.0)), creatine, 0.2))
            terms.append(term("MM17", key, broad_signal(axes, (1.7, 0.15, 2.0)), creatine, 0.2))
        else:
            terms.append(term("CrCH2", key, methylene, creatine, 0.05, "Cr"))
        terms.append(term("MM12", key, broad_signal(axes, (1.22, 0.09, 2.0)), creatine, 0.08))
        terms.append(term("MM14", key, broad_signal(axes, (1.41, 0.09, 2.0)), creatine, 0.08))
    return terms
