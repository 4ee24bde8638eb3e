"""The `bids-mrs` command."""

import argparse
import sys
from collections import Counter
from pathlib import Path

from bids_mrs import __version__
from bids_mrs.cli.options import add_options, run_command, settings_from
from bids_mrs.settings import Settings


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bids-mrs",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description="Process and quantify J-difference-edited MR spectroscopy in a BIDS dataset.",
        epilog=(
            "Exit status: 0 if every scan was processed, 1 if a scan or a report could not be made, "
            "2 for bad usage or nothing to process."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="The BIDS dataset.")
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="Where the derivatives go.")
    parser.add_argument("analysis_level", choices=("participant", "group"), help="Run participant first.")
    parser.add_argument("--version", action="version", version=f"bids-mrs {__version__}")
    add_options(parser)
    return parser


def main(argv: list[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)

    def command() -> int:
        settings = settings_from(arguments)
        if arguments.analysis_level == "group":
            return group_level(arguments.bids_dir, arguments.output_dir, settings)
        return participant_level(arguments.bids_dir, arguments.output_dir, settings, arguments.verbose > 0)

    return run_command(command, arguments.verbose)


def participant_level(root: Path, output: Path, settings: Settings, verbose: bool = False) -> int:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    from bids_mrs.runs.participant import run_participant_level
    from bids_mrs.runs.scan import Outcome

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # No refresh thread, as workers are forked.
    with Progress(*columns, console=console, auto_refresh=False, disable=not console.is_terminal) as bar:
        task = bar.add_task("Scans", visible=False)

        def report(outcome: Outcome | None, total: int) -> None:
            if outcome is None:
                bar.update(task, total=total, visible=True, refresh=True)
                return
            console.print(f"{outcome.status:<7} {outcome.stem}{' (unchanged)' if outcome.unchanged else ''}")
            for text in outcome.messages if verbose or not outcome.unchanged else ():
                console.print(f"        {text}")
            bar.update(task, advance=1, refresh=True)

        outcomes = run_participant_level(root, output, settings, report)
    counts = Counter(outcome.status for outcome in outcomes)
    if set(counts) == {"skipped"}:
        print("error: There is no 1H scan to process.", file=sys.stderr)
        return 2
    print(f"{', '.join(f'{count} {status}' for status, count in counts.items())}. The results are in {output}")
    return int(bool(counts["error"]) or any(outcome.report_failed for outcome in outcomes))


def group_level(root: Path, output: Path, settings: Settings) -> int:
    from bids_mrs.runs.group import run_group_level

    for message in run_group_level(root, output, settings):
        print(f"{message.level:<7} {message.text}", file=sys.stderr)
    print(f"The group tables{'' if settings.no_reports else ' and group_report.html'} are in {output}")
    return 0
