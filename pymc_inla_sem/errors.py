"""What the package raises and warns, and helpers for wording it."""

import difflib
from collections.abc import Iterable


class SemError(ValueError):
    """A model, data set or option that cannot be used. The message gives the cause and the remedy."""


class SemWarning(UserWarning):
    """A result that may mislead. The message gives the cause and the remedy, and `code` is a stable name for it."""

    def __init__(self, *args: object, code: str = "") -> None:
        super().__init__(*args)
        self.code = code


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
