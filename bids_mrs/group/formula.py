"""Model formulas. They are data: names joined by +, : and *, which nothing ever evaluates."""

import itertools
import re
from collections.abc import Callable

from bids_mrs.messages import InputError

Term = tuple[str, ...]

NAME = re.compile(r"`([^`]+)`|C\((\w+)\)|([^\W\d][\w.]*)")
MOST_FACTORS = 3


def parse_formula(text: str, column_of: Callable[[str], str]) -> tuple[list[Term], set[str]]:
    """The terms, each with those that it contains; and the columns that C() marks as categories."""
    terms: list[Term] = []
    categories = set()
    for written in _split(re.sub(r"^\s*(value)?\s*~", "", text), "+"):
        if written == "1":
            continue
        matches = [NAME.fullmatch(name) for name in _split(written, ":*")]
        if not all(matches) or len(matches) > MOST_FACTORS:
            raise InputError(
                f"--formula: '{written[:60]}' is no term. Join up to {MOST_FACTORS} names of columns with * or :, and "
                "terms with +, as in 'group * session + age'. Put an odd name in `backticks`; compute nothing."
            )
        columns = []
        for match in filter(None, matches):
            columns.append(column_of(match[1] or match[2] or match[3]))
            categories |= {columns[-1]} if match[2] else set()
        terms += with_lower_terms(tuple(dict.fromkeys(columns)))
    return without_repeats(terms), categories


def _split(text: str, separators: str) -> list[str]:
    """At separators outside backticks."""
    return [part.strip() for part in re.split(f"[{separators}](?=[^`]*(?:`[^`]*`[^`]*)*$)", text[:2000])]


def with_lower_terms(term: Term) -> list[Term]:
    return [part for size in range(1, len(term) + 1) for part in itertools.combinations(term, size)]


def without_repeats(terms: list[Term]) -> list[Term]:
    first = {frozenset(term): term for term in reversed(terms)}
    return [term for term in dict.fromkeys(terms) if term == first[frozenset(term)]]


def shown(term: Term) -> str:
    return ":".join("session" if name == "session_id" else name for name in term)
