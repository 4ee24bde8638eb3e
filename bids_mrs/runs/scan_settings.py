"""The settings of one scan: those of the run, under the config file's rules and the table of tissue fractions."""

import contextlib
from pathlib import Path
from typing import Any

from bids_mrs.io.names import ENTITY_COLUMNS, entities_of, read_sidecar
from bids_mrs.io.participants import Traits
from bids_mrs.io.text import first_of, to_number
from bids_mrs.io.tissue_table import bare_label, fractions_for, read_tissue_table
from bids_mrs.messages import InputError, Message
from bids_mrs.settings import Settings

SAME_NUMBER = 0.005  # relative: 0.068 matches 0.0680001, and 3 T matches 2.99


class SettingsByScan:
    """Remembers which rules were used, so that one that matches nothing can be reported."""

    def __init__(self, settings: Settings, root: Path | None) -> None:
        self.settings, self.root = settings, root
        self.table = read_tissue_table(settings.tissue_table) if settings.tissue_table else []
        self.unused = dict(enumerate(settings.scans))

    def of(self, path: Path, traits: Traits) -> tuple[Settings, list[Message]]:
        settings, messages = self.settings, []
        facts = self._facts(path, traits) if settings.scans else {}
        for index, rule in enumerate(self.settings.scans):
            if all(_matches(key.lower(), wanted, facts) for key, wanted in rule.match.items()):
                settings = settings.under(rule, path.name)
                self.unused.pop(index, None)
        if table_path := self.settings.tissue_table:
            if fractions := fractions_for(self.table, entities_of(path), table_path):
                settings = settings.model_copy(update={"tissue_fractions": fractions})
            else:
                text = f"{table_path.name} has no row for this scan, so its tissue fractions are not from there."
                messages.append(Message("tissue-row-missing", text))
        return settings, messages

    def unused_rules(self) -> list[Message]:
        return [
            Message(
                "rule-unused", f"No scan matches {rule.match} under [[scans]] in the config file. Check its spelling."
            )
            for rule in self.unused.values()
        ]

    def _facts(self, path: Path, traits: Traits) -> dict[str, Any]:
        sidecar = {}
        with contextlib.suppress(InputError):  # the scan's own job reports that
            sidecar = read_sidecar(path, self.root)
        return {key.lower(): value for source in (sidecar, traits, entities_of(path)) for key, value in source.items()}


def _matches(key: str, wanted: Any, facts: dict[str, Any]) -> bool:
    key = next((short for short, column in ENTITY_COLUMNS.items() if column == key), key)
    if (found := first_of(facts.get(key))) is None:
        return False
    return any(_is_same(key, one, found) for one in (wanted if isinstance(wanted, list) else [wanted]))


def _is_same(key: str, wanted: Any, found: Any) -> bool:
    """Measured quantities match within rounding; labels and whole numbers, only exactly."""
    number, other = to_number(wanted), to_number(found)
    if number is not None and other is not None and (number % 1 or other % 1):
        return abs(other - number) <= SAME_NUMBER * abs(number)
    return (
        number == other if None not in (number, other) else bare_label(key, str(wanted)) == bare_label(key, str(found))
    )
