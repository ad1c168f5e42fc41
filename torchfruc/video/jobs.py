"""Doing the work of one call of `convert`: a single video, or each video of a tree."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfruc._utils.destinations import is_taken
from torchfruc._utils.printable import printable
from torchfruc.video.errors import VideoError
from torchfruc.video.names import PIPE
from torchfruc.video.pipeline import convert_video
from torchfruc.video.records import Record, describe_settings
from torchfruc.video.results import Conversion, TreeConversion
from torchfruc.video.settings import Settings
from torchfruc.video.signals import SignalGuard
from torchfruc.video.tree import Job, is_tree, plan_jobs


class TreeError(VideoError):
    """Some videos of a tree could not be converted. The others were.

    Attributes:
        result: What was done, with the error of each video that failed.
    """

    def __init__(self, result: TreeConversion) -> None:
        super().__init__(result)  # as the only argument, so that the error can be pickled
        self.result = result

    def __str__(self) -> str:
        errors = (f"  {printable(error)}" for error in self.result.failed.values())
        return "\n".join([str(self.result), *errors])


class Supervisor:
    """The command's hooks into `convert`. As it stands, it takes every job and says nothing."""

    def share(self, jobs: list[Job]) -> AbstractContextManager[list[Job]]:
        """Return a context that gives the jobs which this process is to do."""
        return nullcontext(jobs)

    def job_ended(self, job: Job, outcome: Conversion | Exception, place: tuple[int, int]) -> None:
        """Hear of a video of a tree. `place` is its number, from 1, and the number of jobs."""

    def all_ended(self, result: Conversion) -> None:
        """Hear of the result, while the other processes may still be at work."""


def run_jobs(
    source: str, destination: str, settings: Settings, supervisor: Supervisor
) -> Conversion | None:
    """Convert a video or a tree. The command and the Python function both come here.

    Returns:
        What was done, or None if `supervisor` gave the only video to another process.
    """
    if not source or not destination:
        raise VideoError("the names of the input and the output must not be empty")
    with SignalGuard() as signals:
        if source != PIPE and is_tree(Path(source)):
            jobs = plan_jobs(Path(source), destination, settings.format)
            return _convert_tree(jobs, settings, signals, supervisor)
        if settings.format is not None:
            raise VideoError("--format is for a tree; for one video, the output's name decides")
        with supervisor.share([Job(Path(source), destination)]) as jobs:
            if not jobs:
                return None
            result = convert_video(source, destination, settings, signals)
            supervisor.all_ended(result)
            return result


def _convert_tree(
    all_jobs: list[Job], settings: Settings, signals: SignalGuard, supervisor: Supervisor
) -> TreeConversion:
    """Do the jobs that are not done yet. One that fails does not stop the others."""
    started = time.perf_counter()
    settings.resampler()  # so that a wrong method or device is reported once, not for every video
    described = describe_settings(settings)
    converted: dict[Path, Conversion] = {}
    already_done: list[Path] = []
    failed: dict[Path, Exception] = {}

    with supervisor.share(all_jobs) as jobs:
        for number, job in enumerate(jobs, 1):
            outcome: Conversion | Exception | None
            try:
                outcome = _convert_unless_done(job, settings, described, signals)
            except Exception as error:
                outcome = _without_tracebacks(error)
            signals.check()
            if outcome is None:
                already_done.append(job.source)
                continue
            if isinstance(outcome, Exception):
                failed[job.source] = outcome
            else:
                converted[job.source] = outcome
            supervisor.job_ended(job, outcome, (number, len(jobs)))

        def total(count: Callable[[Conversion], int | None]) -> int:
            return sum(count(video) or 0 for video in converted.values())

        result = TreeConversion(
            source_frames=total(lambda video: video.source_frames),
            frames=total(lambda video: video.frames),
            source_fps=None,
            fps=None,
            cuts=total(lambda video: video.cuts),
            elapsed_seconds=time.perf_counter() - started,
            repeats=total(lambda video: video.repeats) if settings.replace_repeats else None,
            converted=converted,
            already_done=already_done,
            failed=failed,
        )
        supervisor.all_ended(result)
    if failed:
        raise TreeError(result)
    return result


def _convert_unless_done(
    job: Job, settings: Settings, described: dict[str, Any], signals: SignalGuard
) -> Conversion | None:
    """Convert one video of a tree, or return None if its output is up to date."""
    is_tree(job.source)  # refuses a folder whose images may be only thumbnails of its videos
    output = Path(job.destination)
    record = Record(job.source, output, described)
    if output.is_file() and output.stat().st_size == 0:  # there is nothing in it to lose
        settings = replace(settings, overwrite=True)

    if settings.overwrite or not is_taken(output):
        try:
            return convert_video(str(job.source), job.destination, settings, signals, record)
        except OSError:
            # Another process may have finished the same video in the meantime.
            if settings.overwrite or not is_taken(output):
                raise
    if objection := record.objection():
        problem = f"already exists, but {objection}; delete it, or pass --overwrite"
        raise FileExistsError(printable(f"{job.destination}: {problem}"))
    return None


def _without_tracebacks(error: Exception) -> Exception:
    """Let go of the stack frames in an error, which hold a failed video's pictures and files."""
    error.__cause__ = error.__context__ = None
    return error.with_traceback(None)
