"""Judging the parts, and writing the report."""

from typing import NamedTuple

from gpu_check.findings import FAILED, PASSED, UNCHECKED, Finding

_LOG_LINES = 200  # that are shown of a part that failed


class Outcome(NamedTuple):
    """What one part found, how long it took, and what it printed."""

    name: str
    findings: list[Finding]
    seconds: float
    log: str

    def count_of(self, verdict: str) -> int:
        """Return how many findings have a verdict."""
        return sum(finding.verdict == verdict for finding in self.findings)


def failures(outcomes: list[Outcome]) -> list[str]:
    """Return the names of the parts that failed."""
    return [outcome.name for outcome in outcomes if outcome.count_of(FAILED)]


def summary(outcomes: list[Outcome], rehearsal: bool) -> str:
    """Return the verdict in a sentence or two."""
    passed, failed, unchecked = (
        sum(outcome.count_of(verdict) for outcome in outcomes)
        for verdict in (PASSED, FAILED, UNCHECKED)
    )
    verdict = f"FAILED in {', '.join(failures(outcomes))}" if failed else "Passed"
    text = f"{verdict}: {passed} checks passed, {failed} failed and {unchecked} could not be made."
    return (
        f"{text} This was a rehearsal on the CPU, and says nothing of a GPU." if rehearsal else text
    )


def markdown(outcomes: list[Outcome], rehearsal: bool, machine: str) -> str:
    """Return the report: the verdict, each part's findings, and the logs of those that failed."""
    lines = ["# torchfruc on a GPU", "", f"**{summary(outcomes, rehearsal)}**", "", machine]
    for outcome in outcomes:
        lines += ["", f"## {outcome.name} ({outcome.seconds:.0f} s)", ""]
        lines += ["| what | verdict | detail |", "|---|---|---|"]
        lines += [f"| {' | '.join(map(_cell, finding))} |" for finding in outcome.findings]
        if outcome.count_of(FAILED) and outcome.log:
            lines += ["", *(f"    {line}" for line in outcome.log.splitlines()[-_LOG_LINES:])]
    return "\n".join(lines) + "\n"


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")
