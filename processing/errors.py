"""The failures that a user is told about. Each message gives place, cause and remedy."""

from collections.abc import Iterable
from difflib import get_close_matches


class PlumbwatchError(Exception):
    """A failure that needs no traceback."""

    exit_status = 1


class JobError(PlumbwatchError):
    """The input was sound, but the job could not be done."""


class InputError(PlumbwatchError):
    """A file or an argument must be corrected."""

    exit_status = 2


def suggestion(word: str, known: Iterable[str]) -> str:
    """The remedy for a word that is not among the known ones."""
    by_lower_case = {name.lower(): name for name in known}
    if near := get_close_matches(word.lower(), by_lower_case, n=1):
        return f'Did you mean "{by_lower_case[near[0]]}"?'
    return f"Use one of: {listing(by_lower_case.values(), 20)}."


def listing(names: Iterable[str], most: int = 8) -> str:
    """Names for a message, cut short when there are many."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
