"""Rendering templates. All text is escaped unless it is marked as our own markup."""

from functools import cache
from math import floor, isfinite, log10
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader

from bids_mrs import __version__


def shown(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        number = float(value)
        return "n/a" if not isfinite(number) else f"{number:.0f}" if 1000 <= abs(number) < 1e6 else f"{number:.3g}"
    return "n/a" if value is None else str(value)


def like(value: float, error: float) -> str:
    """To the second digit of its error."""
    if not (isfinite(value) and isfinite(error) and error > 0):
        return shown(value)
    return f"{value:.{min(max(1 - floor(log10(error)), 0), 6)}f}".replace("-", "−")


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("bids_mrs.report"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"shown": shown, "like": like}
    environment.tests["finite"] = lambda value: isinstance(value, float) and isfinite(value)
    return environment


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)
