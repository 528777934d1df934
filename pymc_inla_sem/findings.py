"""Warnings and notes. A check returns findings, and this is the one place that raises, gathers and stores them."""

import contextlib
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, Literal

from pymc_inla_sem.errors import SemWarning

Severity = Literal["warning", "note"]
_SEVERITIES: tuple[Severity, ...] = ("warning", "note")
_OUR_FRAMES = (str(Path(__file__).parent), contextlib.__file__)
_collector: ContextVar[list["Finding"] | None] = ContextVar("collector", default=None)


@dataclass(frozen=True)
class Finding:
    """A warning says that a result may mislead, and a note helps to read a sound one.

    Programs rely on the `code`, so it never changes. `docs/warnings.md` lists them all.
    """

    code: str
    severity: Severity
    text: str

    def after(self, words: str) -> "Finding":
        """The same finding, with words before it that say what it is about."""
        return replace(self, text=words + self.text)


def warning(code: str, text: str) -> Finding:
    return Finding(code, "warning", text)


def note(code: str, text: str) -> Finding:
    return Finding(code, "note", text)


def warn(code: str, text: str) -> None:
    raise_warnings([warning(code, text)])


def raise_warnings(findings: Iterable[Finding]) -> list[Finding]:
    """Give each warning as a `SemWarning` that points at the user's own line. Return the findings, each once."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    distinct = list(dict.fromkeys(findings))
    for finding in (finding for finding in distinct if finding.severity == "warning"):
        if (collector := _collector.get()) is not None:
            collector.append(finding)
        else:
            warnings.warn(SemWarning(finding.text, code=finding.code), stacklevel=level)
    return distinct


@contextlib.contextmanager
def collected_warnings(raised: bool = False) -> Iterator[list[Finding]]:
    """Gather our warnings in a list; with `raised`, give them too at the end. This is safe with threads."""
    findings: list[Finding] = []
    token = _collector.set(findings)
    try:
        yield findings
    finally:
        _collector.reset(token)
        raise_warnings(findings if raised else ())


def texts(findings: Iterable[Finding], severity: Severity | None = None) -> list[str]:
    """Each text once: of all the findings, or of those of one severity."""
    return list(dict.fromkeys(finding.text for finding in findings if severity in (None, finding.severity)))


def as_records(findings: Iterable[Finding]) -> dict[str, list[str]]:
    """As a saved fit holds them: `warnings` beside `warning_codes`, and `notes` beside `note_codes`."""
    distinct, records = dict.fromkeys(findings), {}
    for severity in _SEVERITIES:
        records[f"{severity}s"] = [finding.text for finding in distinct if finding.severity == severity]
        records[f"{severity}_codes"] = [finding.code for finding in distinct if finding.severity == severity]
    return records


def from_records(records: Mapping[str, Any]) -> tuple[Finding, ...]:
    """Formats 1 and 2 have no codes."""
    return tuple(
        Finding(code or "older_release", severity, text)
        for severity in _SEVERITIES
        for text, code in zip_longest(records.get(f"{severity}s", ()), records.get(f"{severity}_codes", ()))
    )
