"""Declarations of fields, and the sidecar entries that follow from them."""

from dataclasses import dataclass
from functools import cache
from typing import Any, get_type_hints

Columns = dict[str, dict[str, str]]


@dataclass(frozen=True)
class Meaning:
    """`label` is the field's name in the reader's words. `uses` are the further places in which it appears."""

    description: str
    units: str | None = None
    label: str | None = None
    uses: tuple[str, ...] = ()

    @property
    def heading(self) -> str:
        return f"{self.label} ({self.units})" if self.units else str(self.label)


@cache
def meanings(declaration: Any) -> dict[str, Meaning]:
    hints = get_type_hints(declaration, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


def used_in(declaration: Any, use: str) -> tuple[str, ...]:
    return tuple(name for name, meaning in meanings(declaration).items() if use in meaning.uses)


def columns_of(declaration: Any, use: str | None = None) -> Columns:
    """As a BIDS sidecar describes them; all, or those of one use."""
    return {
        name: {"Description": one.description} | ({"Units": one.units} if one.units else {})
        for name, one in meanings(declaration).items()
        if use is None or use in one.uses
    }
