"""What the package raises and warns, and helpers for wording it."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class SemError(ValueError):
    """A model, data set or option that cannot be used. The message gives the cause and the remedy."""


class SemWarning(UserWarning):
    """A result that may mislead. The message gives the cause and the remedy."""


def warn(message: str) -> None:
    """Give a `SemWarning` that points at the caller's own line."""
    if (collector := _collector.get()) is not None:
        collector.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SemWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather our warnings in a list instead of giving them. Unlike `catch_warnings`, this is safe with threads."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence naming the known name nearest to `name`, or nothing if none is close."""
    by_lower_case = {str(candidate).lower(): str(candidate) for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined for a message, cut short if there are many."""
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def require_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value of `option` that is not among `choices`."""
    choices = list(choices)
    if not any(isinstance(value, str | int | None) and value == choice for choice in choices):
        allowed = ", ".join(repr(choice) for choice in choices)
        raise SemError(f"{option} cannot be {value!r}.{suggestion(value, choices)} Choose from {allowed}.")
