"""What each column of the output tables means. The sidecars are made from these."""

from typing import Any


def _column(description: str, units: str | None = None) -> dict[str, Any]:
    return {"Description": description} | ({"Units": units} if units else {})


METABOLITE_COLUMNS = {
    "metabolite": _column("A metabolite, or one of the sums tCr, tNAA, tCho, Glx and GABA+."),
    "model": _column("lcm for the linear-combination model, peaks for the peak fits."),
    "amplitude": _column("Signal per molecule, in the data's units."),
    "ratio_tcr": _column("Concentration ratio to total creatine, without relaxation correction."),
    "ratio_tcr_se": _column("Standard error of ratio_tcr."),
    "crlb_percent": _column("Cramér-Rao lower bound on the amplitude.", "%"),
    "fit_error_percent": _column("SD of the residual over the signal's height.", "%"),
    "area_ratio_cr": _column("Peak area over that of creatine in OFF, on Gannet's scale."),
    "water_scaled": _column("Ratio to water, corrected for relaxation: Gannet's institutional units."),
    "csf_corrected": _column("water_scaled over the share of the voxel that is not CSF."),
    "molal": _column("Tissue-corrected concentration in tissue water (Gasparovic 2006).", "mmol/kg"),
    "molal_se": _column("Standard error of molal, from the fit alone.", "mmol/kg"),
    "molar": _column("Tissue-corrected concentration in tissue (Near 2021).", "mmol/L"),
    "alpha_corrected": _column("Concentration as if the voxel were all grey matter (Harris 2015).", "mmol/L"),
    "ratio_tnaa": _column("Concentration ratio to total NAA, without relaxation correction."),
    "naa_referenced": _column("ratio_tnaa times the assumed concentration of NAA.", "mmol/L"),
    "calibrated": _column("ratio_tnaa read off the phantom calibration line.", "mmol/L"),
    "ratio_tcr_bootstrap_se": _column("SD of ratio_tcr over resamplings of the transients."),
    "area": _column("Peak area, in the data's units."),
    "fwhm_hz": _column("Peak width at half height, less the applied broadening.", "Hz"),
    "snr": _column("Signal height over the SD of the noise; after broadening, for peaks."),
    "reliable": _column(
        "false if the scan failed, the error passes half the value, or a rule in the quality record applies."
    ),
    "prior_share": _column("The share of a true change that the fit's priors would hide."),
    "water_reliable": _column("false if the water-referenced columns are in doubt; n/a without water."),
}
TRANSIENT_COLUMNS = {
    "condition": _column("The editing condition, named for what it edits; n/a for an empty or water transient."),
    "frequency_hz": _column("Offset from the start of the scan, positive toward higher ppm.", "Hz"),
    "phase_deg": _column("Phase offset, in the sense in which a positive frequency advances it.", "degree"),
    "weight": _column("Weight in the average; 0 when rejected."),
}
_OVER_TIME = (
    "metabolite",
    "model",
    "amplitude",
    "ratio_tcr",
    "ratio_tcr_se",
    "crlb_percent",
    "area_ratio_cr",
    "water_scaled",
    "molal",
    "molal_se",
)
TIMECOURSE_COLUMNS = {
    "analysis": _column("blocks, sliding, cumulative or events."),
    "window": _column("The window's number, or the events' trial_type."),
    "onset_s": _column("The start of the window's first transient.", "s"),
    "duration_s": _column("The acquisition time in the window.", "s"),
    "transients": _column("Transients averaged."),
} | {name: METABOLITE_COLUMNS[name] for name in _OVER_TIME}
EVENT_COLUMNS = {
    "trial_type": _column("The kind of event."),
    "metabolite": METABOLITE_COLUMNS["metabolite"],
    "change_percent": _column("The metabolite's change at full response, over its amount at rest.", "%"),
    "change_percent_se": _column("Standard error of change_percent.", "%"),
    "linewidth_change_hz": _column("The change of all lines' width at full response, which was allowed for.", "Hz"),
}
GROUP_COLUMNS = {
    "participant_id": _column("The participant."),
    "session_id": _column("The session."),
    "series": _column("The region and sequence. Scans of different series are never pooled."),
    "status": _column("The scan's quality verdict: pass, warn, fail or error."),
    "outlier": _column("Whether the ratio lies more than 3.5 robust SDs from its site's or series' median."),
    "alpha_group_normalised": _column(
        "alpha_corrected at the series' mean GM and WM fractions (Harris 2015).", "mmol/L"
    ),
    "ratio_tcr_harmonised": _column("ratio_tcr after ComBat over sites."),
    "molal_harmonised": _column("molal after ComBat over sites.", "mmol/kg"),
    "water_scaled_harmonised": _column("water_scaled after ComBat over sites."),
}
# The further columns of the group level's other tables.
SUMMARY_COLUMNS = {
    "scheme": _column("MEGA, HERMES, HERCULES or unedited."),
    "messages": _column("The codes of the scan's warnings and failures."),
    **{tissue: _column(f"The share of the voxel that is {tissue}.") for tissue in ("GM", "WM", "CSF")},
    **{f"mni_{axis}": _column(f"The {axis} of the voxel's centre in MNI space.", "mm") for axis in "xyz"},
    "misplaced": _column("Whether the voxel is far from the rest of its series, or in the other hemisphere."),
    "measure": _column("The column of the metabolite table that the row is about."),
    "group": _column("The group."),
    "n": _column("Participants; in group_duration.tsv, scans."),
    "mean": _column("Mean over participants."),
    "sd": _column("SD between participants."),
    "cv_percent": _column("SD over mean.", "%"),
    "test": _column("model for the study's model; else a classical test or estimator. All tests are two-sided."),
    "term": _column("The model's term: a column, session, or an interaction such as group:session."),
    "se": _column("Standard error of the estimate."),
    "df": _column("Degrees of freedom of t, or of F's denominator (Satterthwaite)."),
    "ci_low": _column("Lower end of the estimate's 95% interval."),
    "ci_high": _column("Upper end of the estimate's 95% interval."),
    "formula": _column("The model that was fitted."),
    "scan": _column("The scan's name."),
    "left_out_of": _column("What the scan was left out of."),
    "reason": _column("Why."),
    "contrast": _column("What is compared."),
    "estimate": _column("The difference, slope, SD or ICC; in the measure's units."),
    "percent": _column(
        "The estimate over the overall mean; for a classical test or a trend, over the first level's.", "%"
    ),
    "statistic": _column("t or F."),
    "p": _column("The uncorrected p value."),
    "p_fdr": _column("p after Benjamini-Hochberg correction over metabolites."),
    "stage": _column("raw or harmonised."),
    "vendor_percent": _column("Share of variance from the vendor; n/a if each vendor has one site.", "%"),
    "site_percent": _column("Share of variance from the site.", "%"),
    "participant_percent": _column("Share of variance between participants of one site.", "%"),
    "site_cv_percent": _column("CV of the sites' means.", "%"),
    "between_cv_percent": _column("CV between scans of this duration.", "%"),
    "within_cv_percent": _column("Bland-Altman CV of one measurement of this duration, within a session.", "%"),
    "parameter": _column("An acquisition parameter that differs within the series."),
    "value": _column("One of its values."),
    "scans": _column("How many scans have it."),
    "sites": _column("At which sites."),
    "participants": _column("In which participants."),
}
