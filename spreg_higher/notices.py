"""What a fit tells its user beside the numbers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Severity = Literal["note", "warning"]


@dataclass(frozen=True)
class Notice:
    """A note is written in the summary. A warning is also raised, and marked in tables.

    Code finds a notice by its ``code`` and ``subject``, and never by its wording.
    """

    code: str
    severity: Severity
    text: str
    subject: str = ""  # what it is about, where a code can occur for several things


def note(code: str, text: str, subject: str = "") -> Notice:
    return Notice(code, "note", text, subject)


def warning(code: str, text: str, subject: str = "") -> Notice:
    return Notice(code, "warning", text, subject)


def texts(notices: Iterable[Notice], severity: Severity) -> list[str]:
    return [notice.text for notice in notices if notice.severity == severity]
