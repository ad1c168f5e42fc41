"""Running a part in a process of its own, against a deadline."""

import contextlib
import json
import os
import signal
import subprocess
import time
from pathlib import Path

from gpu_check.findings import FAILED, Finding
from gpu_check.report import Outcome

GRACE_SECONDS = 10  # for a part that is interrupted to say where it was


class Job:
    """A part's process, which starts at once.

    Args:
        name: The part's.
        command: Starts it. It must write its findings to `findings_file(folder, name)`.
        folder: For that file and the log.
        environment: Variables to add to this process's.
    """

    def __init__(self, name: str, command: list[str], folder: Path, **environment: str) -> None:
        self.name = name
        self._findings = findings_file(folder, name)
        self._log = folder / f"{name}.log"
        self._started = time.monotonic()
        self._seconds: float | None = None
        self._interrupted = False
        self._findings.touch()
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                env={**os.environ, "PYTHONUNBUFFERED": "1", **environment},
                start_new_session=True,  # so that a signal reaches its children too
            )

    def done(self) -> bool:
        """Return whether the process has ended."""
        if self._seconds is None and self._process.poll() is not None:
            self._seconds = time.monotonic() - self._started
        return self._seconds is not None

    def stop(self, how: signal.Signals) -> None:
        """Signal the process and its children, unless it has ended."""
        if not self.done():
            self._interrupted = True
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, how)

    def outcome(self) -> Outcome:
        """Return what the process found. To crash, to be stopped or to find nothing is to fail."""
        status = self._process.wait()
        self.done()
        lines = self._findings.read_text("utf-8").splitlines()
        findings = [Finding(*json.loads(line)) for line in lines]
        if self._interrupted:
            findings.append(Finding("it ran to its end", FAILED, "time ran out: raise `--minutes`"))
        elif status != 0:
            findings.append(Finding("it ran to its end", FAILED, f"exit status {status}"))
        elif not findings:
            findings.append(Finding("it checked something", FAILED, "it has no findings"))
        log = self._log.read_text("utf-8", errors="replace")
        return Outcome(self.name, findings, self._seconds or 0, log)


def findings_file(folder: Path, name: str) -> Path:
    """Return where a part writes its findings, as one line of JSON each."""
    return folder / f"{name}.jsonl"


def finish(jobs: list[Job], seconds: float) -> list[Outcome]:
    """Wait for jobs, and stop those that take more than `seconds`."""
    try:
        _wait(jobs, seconds)
        for job in jobs:
            job.stop(signal.SIGINT)
        _wait(jobs, GRACE_SECONDS)
    finally:  # after a Ctrl-C too, which does not reach their sessions
        for job in jobs:
            job.stop(signal.SIGKILL)
    return [job.outcome() for job in jobs]


def _wait(jobs: list[Job], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    # Every job is asked each time, so that each notes when it ended.
    while sum(job.done() for job in jobs) < len(jobs) and time.monotonic() < deadline:
        time.sleep(0.05)
