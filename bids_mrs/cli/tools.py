"""The `bids-mrs-tools` command."""

import argparse
import sys
from dataclasses import fields
from pathlib import Path

from bids_mrs import __version__
from bids_mrs.cli import power
from bids_mrs.cli.app import group_level, participant_level
from bids_mrs.cli.options import add_options, run_command, settings_from
from bids_mrs.editing import ALL_SCHEMES
from bids_mrs.localisations import LOCALISATIONS
from bids_mrs.messages import InputError
from bids_mrs.settings import SEQUENCE, make_settings

CONVERT_OPTIONS = {
    "subject": "The participant's label. Not needed with a table.",
    **{entity: f"The {entity} label." for entity in ("session", "task", "acq", "voi", "run")},
    "water": "The water reference's file or folder, if it is not in SOURCE.",
    "t1w": "A T1w image, as NIfTI. It is not defaced.",
    "scheme": f"The editing scheme: {', '.join(ALL_SCHEMES)}.",
    "edit_order": "The order of conditions, as in ON,OFF.",
    "editing_ms": "The duration of an editing pulse.",
    "echo_ms": "The whole echo time, where the file lacks it or has it wrong.",
    "localisation": f"{', '.join(LOCALISATIONS)}, where the file's sequence name does not tell.",
    **{
        column: f"The participant's {column}, for participants.tsv."
        for column in ("species", "site", "group", "age", "sex")
    },
}


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bids-mrs-tools", description="Tools that go with bids-mrs.")
    parser.add_argument("--version", action="version", version=f"bids-mrs {__version__}")
    parser.set_defaults(verbose=0)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    demo = commands.add_parser("demo", help="Make a synthetic study and run both levels on it.")
    demo.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR")
    demo.add_argument("--nprocs", type=int, metavar="N", help="Processes to use.")
    demo.set_defaults(command=_demo)

    convert = commands.add_parser("convert", help="Convert scanner files to an anonymised BIDS dataset.")
    convert.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="A scanner file, a folder exported from one visit, or a TSV of those.",
    )
    convert.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="The dataset to make or add to.")
    for name, text in CONVERT_OPTIONS.items():
        convert.add_argument("--" + name.replace("_", "-"), type=Path if name in ("water", "t1w") else str, help=text)
    convert.add_argument("--overwrite", action="store_true", help="Replace files that exist.")
    convert.add_argument("--dry-run", action="store_true", help="Show what would be written, and write nothing.")
    convert.set_defaults(command=_convert)

    basis = commands.add_parser("basis", help="Simulate the basis set of a scan.")
    basis.add_argument("svs_file", type=Path, metavar="SVS_FILE")
    basis.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR")
    basis.add_argument("--lcmodel", action="store_true", help="Also write LCModel .BASIS files.")
    basis.add_argument(
        "--te-sweep",
        type=float,
        nargs=3,
        metavar=("FROM", "TO", "STEP"),
        help="Show editing efficiency over these echo times, in ms.",
    )
    basis.add_argument("--t2-ms", type=float, default=150.0, metavar="MS", help="The T2 for the sweep. Default: 150.")
    fit_only = ("basis", "no_extra_molecules", "fixed_sequence", "drift_basis")
    add_options(
        basis,
        lambda o: o.name in ("scheme", "edit_lobes", "cache_dir") or (o.section == SEQUENCE and o.name not in fit_only),
    )
    basis.set_defaults(command=_basis)

    power.add_arguments(commands.add_parser("power", help="Sample sizes for a study design."))
    return parser


def main(argv: list[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    return run_command(lambda: arguments.command(arguments), arguments.verbose)


def _demo(arguments: argparse.Namespace) -> int:
    from bids_mrs.io.study import read_study
    from bids_mrs.tools.demo import write_demo_study

    root, output = arguments.output_dir / "bids", arguments.output_dir / "derivatives"
    settings = make_settings({"nprocs": arguments.nprocs}, "Options")
    print(f"Writing a synthetic study to {root}", flush=True)
    truth = write_demo_study(root)
    if status := participant_level(root, output, settings) or group_level(root, output, settings):
        return status
    errors = [
        100 * (row["molal"] / truth[str(scan.entities["participant_id"]), "tCr"] - 1)
        for scan in read_study(output)[0]
        for row in scan.rows
        if (row["metabolite"], row["model"]) == ("tCr", "lcm")
    ]
    print(
        f"Total creatine came out {min(errors):+.1f}% to {max(errors):+.1f}% from the truth in "
        f"{root / 'sourcedata' / 'truth.tsv'}"
    )
    print(f"Open {output / 'sub-01.html'} and {output / 'group_report.html'}")
    return 0


def _convert(arguments: argparse.Namespace) -> int:
    from bids_mrs.tools.convert import prepare_conversion
    from bids_mrs.tools.requests import Request, read_requests

    def say(level: str, texts: list[str]) -> None:
        for text in texts:
            print(f"{level}: {text}", file=sys.stderr)

    if arguments.source.suffix.lower() in (".tsv", ".csv"):
        if given := [name for name in CONVERT_OPTIONS if getattr(arguments, name)]:
            raise InputError(f"With a table, give {given[0]} as one of its columns.")
        requests, ignored = read_requests(arguments.source)
        say("warning", [f"The column '{name}' is no option of convert, and was not copied." for name in ignored])
    else:
        requests = [Request(**{field.name: getattr(arguments, field.name) for field in fields(Request)})]
    if not requests or not any(request.subject for request in requests):
        raise InputError("Give --subject, or a table with a subject for each scan.")
    failed = False
    for request in requests:
        try:
            conversion = prepare_conversion(request, arguments.bids_dir, arguments.overwrite)
            say("warning", conversion.plan.warnings)
            say("error", conversion.plan.errors)
            failed |= bool(conversion.plan.errors)
            if arguments.dry_run:
                print(*(planned.summary() for planned in conversion.plan.files), sep="\n")
                continue
            say("warning", conversion.write())
            print(*(path for path in conversion.bundle.files if path.suffix == ".gz"), sep="\n")
        except (InputError, OSError) as error:
            failed = True
            say("error", [str(error)])
    return int(failed)


def _basis(arguments: argparse.Namespace) -> int:
    import numpy as np

    from bids_mrs.tools.basis import write_scan_basis, write_sweep

    settings = settings_from(arguments)
    start, stop, step = arguments.te_sweep or (1, 1, 1)
    if not (0 < start <= stop < 1000 and step >= 0.5 and arguments.t2_ms > 0):
        raise InputError("--te-sweep takes FROM, TO and STEP in ms, as in 60 160 10; and --t2-ms must be positive.")
    scan, scheme, lobes = write_scan_basis(arguments.svs_file, arguments.output_dir, settings, arguments.lcmodel)
    if arguments.te_sweep:
        write_sweep(
            scan,
            scheme,
            lobes,
            arguments.output_dir,
            settings,
            np.arange(start, stop + step / 2, step),
            arguments.t2_ms,
        )
    print(f"The {scheme.name} basis is in {arguments.output_dir}; see basis.png")
    return 0
