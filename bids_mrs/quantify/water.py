"""Concentrations from the ratio of a metabolite's signal to water's."""

from dataclasses import dataclass
from math import exp, nan

from bids_mrs.quantify.constants import TISSUES, ConstantSet
from bids_mrs.records.rows import WATER_COLUMNS


@dataclass(frozen=True)
class Timing:
    echo_time_s: float
    repetition_time_s: float

    def visible(self, t1_s: float, t2_s: float) -> float:
        """The share of a signal that relaxation leaves."""
        return (1 - exp(-self.repetition_time_s / t1_s)) * exp(-self.echo_time_s / t2_s)


def water_referenced(
    signal_ratio: float,
    metabolite: str,
    timing: Timing,
    water_timing: Timing,
    fractions: dict[str, float] | None,
    constants: ConstantSet,
) -> dict[str, float]:
    """The water-referenced columns. `signal_ratio` is metabolite over water amplitude, both per molecule."""
    base = signal_ratio * constants.own.water_mmol_per_kg / timing.visible(*constants.metabolite_times(metabolite))
    seen = {t: constants.density(t) * water_timing.visible(*constants.water_times(t)) for t in (*TISSUES, "mixed")}
    columns = dict.fromkeys(WATER_COLUMNS, nan) | {"water_scaled": base * seen["mixed"]}
    if fractions is None or fractions["GM"] + fractions["WM"] <= 0:
        return columns
    visible = base * sum(fractions[tissue] * seen[tissue] for tissue in TISSUES)
    return columns | {
        "csf_corrected": columns["water_scaled"] / (1 - fractions["CSF"]),
        # Gasparovic 2006, with the molal fractions' common denominator cancelled.
        "molal": visible / sum(fractions[tissue] * constants.density(tissue) for tissue in ("GM", "WM")),
        "molar": visible / (1 - fractions["CSF"]),  # Near 2021
        "alpha_corrected": visible / (fractions["GM"] + constants.alpha(metabolite) * fractions["WM"]),  # Harris 2015
    }
