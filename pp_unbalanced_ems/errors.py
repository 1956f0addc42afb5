"""The errors that users see, and the wording they share."""

import difflib
from collections.abc import Iterable
from typing import Any


class EmsError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(EmsError, ValueError):
    """The network, study or profiles are wrong, or hold something that cannot be modelled. Exit status 2."""


class SolveError(EmsError):
    """A power flow or a solver found no solution. Exit status 1."""

    partial: Any = None  # the validated `Result` of the windows that a rolling study had solved by then


class NoScheduleError(SolveError):
    """Every dispatch that the search saw breaks a limit, whether or not a better one exists."""


class InfeasibleError(NoScheduleError):
    """No dispatch keeps the study's limits. Exit status 1."""


class EmsWarning(UserWarning):
    """Something in the input is treated in a way that its author may not expect."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence to append to an error: the nearest choice, or all of them if they are few."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f' Did you mean "{by_lower_case[nearest[0]]}"?'
    if 0 < len(by_lower_case) <= 16:
        return f" Choose from: {', '.join(by_lower_case.values())}."
    return ""


def some_of(names: Iterable[str], most: int = 5) -> str:
    """List names, cut short so that a message stays one line on a large feeder."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
