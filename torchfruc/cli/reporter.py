"""What ``torchfruc convert`` prints as videos are finished."""

from contextlib import AbstractContextManager

from torchfruc.cli.console import MISTAKES, describe, say
from torchfruc.cli.ranks import share
from torchfruc.video.jobs import Supervisor
from torchfruc.video.results import Conversion, TreeConversion
from torchfruc.video.tree import Job


class Reporter(Supervisor):
    """Prints a line for each video, and shares the videos among the ranks of ``torchrun``.

    Args:
        destination: The output, as the user named it.
        quiet: Whether to print only the failures.
    """

    def __init__(self, destination: str, *, quiet: bool) -> None:
        self._destination = destination
        self._quiet = quiet

    def share(self, jobs: list[Job]) -> AbstractContextManager[list[Job]]:
        return share(jobs)

    def job_ended(self, job: Job, outcome: Conversion | Exception, place: tuple[int, int]) -> None:
        if isinstance(outcome, MISTAKES):
            say(f"torchfruc: error: {describe(outcome)}")
        elif isinstance(outcome, Exception):  # a bug, whose message will not name the video
            say(f"torchfruc: error: {job.source}: {type(outcome).__name__}: {describe(outcome)}")
        elif not self._quiet:
            number, count = place
            say(f"[{number}/{count}] {job.destination}: {outcome}")

    def all_ended(self, result: Conversion) -> None:
        if not isinstance(result, TreeConversion):
            if not self._quiet:
                say(f"{self._destination}: {result}")
        elif result.failed or not self._quiet:
            say(str(result))
            for source in result.failed:
                say(f"  {source}")
