"""The `bids-mrs-tools power` command."""

import argparse
from pathlib import Path
from typing import Any

from bids_mrs.io.text import read_table, to_number
from bids_mrs.messages import InputError

COLUMNS = ("series", "design", "duration_s", "sd_percent", "effect_percent", "n", "repeats")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--sd",
        type=float,
        metavar="PERCENT",
        help="The SD of one measurement: between people, or within one.",
    )
    source.add_argument("--study", type=Path, metavar="OUTPUT_DIR", help="Take the SDs from a study's group level.")
    parser.add_argument(
        "--effect", type=float, nargs="+", required=True, metavar="PERCENT", help="The change to detect."
    )
    parser.add_argument(
        "--design",
        choices=("between", "within"),
        help="Two groups, or two measurements of each person. Default: both.",
    )
    parser.add_argument("--alpha", type=float, default=0.05, help="The significance level. Default: 0.05.")
    parser.add_argument("--power", type=float, default=0.8, help="The wanted power. Default: 0.8.")
    parser.add_argument("--one-sided", action="store_true", help="Test in one direction only.")
    parser.add_argument("--metabolite", default="GABA+", help="With --study. Default: GABA+.")
    parser.add_argument("--model", default="lcm", help="With --study. Default: lcm.")
    parser.add_argument("--measure", default="ratio_tcr", help="With --study. Default: ratio_tcr.")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="Draw sample size against effect size.")
    parser.set_defaults(command=run)


def run(arguments: argparse.Namespace) -> int:
    """Print a table of sample sizes: `n` is for each group, or the number of people measured twice."""
    import numpy as np

    from bids_mrs.group.power import sample_size
    from bids_mrs.io.atomic import table_text, write_bytes

    cases = (
        _study_cases(arguments)
        if arguments.study
        else [{"design": d, "sd_percent": arguments.sd} for d in ("between", "within")]
    )
    cases = [case for case in cases if arguments.design in (None, case["design"])]
    if not cases:
        raise InputError(
            f"{arguments.study} has no such variance for {arguments.metabolite}. Run the group level; variance within "
            "participants takes repeated sessions or runs, or else the participant level with --timecourse blocks."
        )

    def size(case: dict[str, Any], effect: float) -> int:
        return sample_size(
            effect, case["sd_percent"], case["design"], arguments.alpha, arguments.power, arguments.one_sided
        )

    rows = [case | {"effect_percent": effect, "n": size(case, effect)} for case in cases for effect in arguments.effect]
    print(table_text([name for name in COLUMNS if any(name in row for row in rows)], rows), end="")
    if arguments.plot:
        from bids_mrs.report.plots import curves_picture

        effects = np.linspace(0.5 * min(map(abs, arguments.effect)), 2 * max(map(abs, arguments.effect)), 40)
        panels = [
            (
                "Change (%)",
                label,
                {_name(c): (effects, np.array([size(c, e) for e in effects])) for c in cases if c["design"] == design},
            )
            for design, label in (("between", "People in each group"), ("within", "People measured twice"))
        ]
        write_bytes(arguments.plot, curves_picture([panel for panel in panels if panel[2]]))
    return 0


def _name(case: dict[str, Any]) -> str:
    return f"SD {case['sd_percent']:.3g}%" + (f", {case['duration_s']:.0f} s" if case.get("duration_s") else "")


def _study_cases(arguments: argparse.Namespace) -> list[dict[str, Any]]:
    """The CV of whole scans within groups, and between sessions or runs; then against duration, from time courses."""

    def rows_of(name: str) -> list[dict[str, str | None]]:
        wanted = {"metabolite": arguments.metabolite, "model": arguments.model, "measure": arguments.measure}
        path = arguments.study / f"group_{name}.tsv"
        return (
            [row for row in read_table(path, tuple(wanted)) if wanted.items() <= row.items()] if path.exists() else []
        )

    cases, summary = [], rows_of("summary")
    for series in dict.fromkeys(row["series"] for row in summary):
        own = [row for row in summary if row["series"] == series and row["cv_percent"]]
        # The spread over all groups would count the effect itself as noise.
        own = [row for row in own if row["group"] != "all"] or own
        freedom = [int(str(row["n"])) - 1 for row in own]
        if own:
            variance = sum(f * float(str(row["cv_percent"])) ** 2 for f, row in zip(freedom, own, strict=True)) / sum(
                freedom
            )
            cases.append({"series": series, "design": "between", "sd_percent": variance**0.5})
    for row in rows_of("statistics"):
        if row["test"] == "Bland-Altman SD" and row["contrast"] in ("session_id", "run") and row["percent"]:
            case = {"series": row["series"], "design": "within", "sd_percent": to_number(row["percent"])}
            cases.append(case | {"repeats": str(row["contrast"]).removesuffix("_id") + "s"})
    for row in rows_of("duration"):
        for design in ("between", "within"):
            if sd := to_number(row[f"{design}_cv_percent"]):
                cases.append(
                    {
                        "series": row["series"],
                        "design": design,
                        "duration_s": to_number(row["duration_s"]),
                        "sd_percent": sd,
                    }
                )
    return cases
