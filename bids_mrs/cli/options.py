"""Command-line options, made from the settings."""

import argparse
import io
import logging
import os
import sys
import types
import typing
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mrs.io.text import read_toml
from bids_mrs.messages import InputError
from bids_mrs.settings import FILE_ONLY, Settings, extras_of, make_settings, section_of

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)
ALIASES = {
    "nprocs": ("--n-cpus", "--n_cpus", "--nthreads"),
    "skip_bids_validation": ("--skip_bids_validator",),
}


@dataclass(frozen=True)
class Option:
    """A setting as a user meets it. `count` is None for one value, "+" for a list, or an exact number."""

    name: str
    section: str
    text: str
    metavar: str | None
    kind: type
    choices: tuple[str, ...]
    count: int | str | None
    default: Any

    @property
    def flag(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def help(self) -> str:
        if not self.default:
            return self.text
        return f"{self.text} Default: {' '.join(self.default) if isinstance(self.default, tuple) else self.default}."


def options() -> list[Option]:
    found = []
    for name, field in Settings.model_fields.items():
        kind: Any = field.annotation
        count: int | str | None = None
        while (origin := typing.get_origin(kind)) in (typing.Union, types.UnionType, typing.Annotated, tuple):
            arguments = typing.get_args(kind)
            if origin is tuple:
                count = "+" if arguments[-1] is Ellipsis else len(arguments)
            kind = arguments[0]
        choices = typing.get_args(kind)
        if section_of(name) != FILE_ONLY:
            details = (extras_of(name)["metavar"], str if choices else kind, choices, count, field.default)
            found.append(Option(name, section_of(name), field.description or "", *details))
    return found


def add_options(parser: argparse.ArgumentParser, wanted: Callable[[Option], bool] = lambda _: True) -> None:
    parser.add_argument(
        "--config-file",
        "--config_file",
        type=Path,
        metavar="FILE",
        help="A TOML file of settings. Options outrank it.",
    )
    parser.add_argument("-v", "--verbose", action="count", default=0, help="Say more; twice for tracebacks.")
    groups: dict[str, Any] = {}
    for option in filter(wanted, options()):
        if option.section not in groups:
            groups[option.section] = parser.add_argument_group(option.section)
        details: dict[str, Any] = {"action": "store_true"}
        if option.kind is not bool:
            details = {
                "type": option.kind,
                "nargs": option.count,
                "choices": option.choices or None,
                "metavar": option.metavar,
            }
            details |= {"action": "extend"} if option.count == "+" else {}
        groups[option.section].add_argument(option.flag, dest=option.name, default=None, help=option.help, **details)
        if others := {f"--{option.name}", *ALIASES.get(option.name, ())} - {option.flag}:
            parser.add_argument(*sorted(others), dest=option.name, default=None, help=argparse.SUPPRESS, **details)


def read_config(path: Path) -> dict[str, Any]:
    """Keys may be spelt as options are. Relative paths start at the file's folder."""
    values = _located(read_toml(path), path.parent)
    if isinstance(rules := values.get("scans"), list):
        values["scans"] = [_located(rule, path.parent) if isinstance(rule, dict) else rule for rule in rules]
    make_settings(values, str(path))
    return values


def _located(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    values = {key.replace("-", "_"): value for key, value in table.items()}
    for option in options():
        if option.kind is Path and isinstance(values.get(option.name), str):
            values[option.name] = folder / values[option.name]
    return values


def settings_from(arguments: argparse.Namespace) -> Settings:
    given = {
        name: value for name, value in vars(arguments).items() if name in Settings.model_fields and value is not None
    }
    config = read_config(arguments.config_file) if arguments.config_file else {}
    rules = [{key: value for key, value in rule.items() if key not in given} for rule in config.get("scans", ())]
    return make_settings(config | {"scans": rules} | given, "Options")


def run_command(command: Callable[[], int], verbosity: int) -> int:
    """Run with one BLAS thread and plain logging. Bad usage ends with a message and status 2."""
    for name in THREAD_VARIABLES:  # read when the libraries load, which is later
        os.environ[name] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path with accents, in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.getLogger("bids_mrs")
    log.handlers = [logging.StreamHandler()]
    log.setLevel(max(logging.WARNING - 10 * verbosity, logging.DEBUG))
    try:
        return command()
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. Run the same command again to carry on.", file=sys.stderr)
        return 130
