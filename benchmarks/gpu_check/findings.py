"""One measurement, with its verdict."""

from typing import NamedTuple

PASSED = "passed"
FAILED = "FAILED"
MEASURED = "measured"  # a figure that has no requirement
UNCHECKED = "not checked"


class Finding(NamedTuple):
    """A row of the report."""

    subject: str
    verdict: str
    detail: str


def require(subject: str, holds: bool, detail: str = "") -> Finding:
    """Return a finding that passes if a condition holds."""
    return Finding(subject, PASSED if holds else FAILED, detail)


def at_most(subject: str, value: float, limit: float) -> Finding:
    """Return a finding that passes if `value` is within `limit`. NaN is not."""
    return require(subject, value <= limit, f"{value:.3g}, where {limit:g} is allowed")
