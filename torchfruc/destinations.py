"""Outputs that appear under their final name only when complete."""

import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

FRAME_PATTERN = "%06d.png"

_FRAME_NAME = re.compile(r"\d{6,}\.png")


def is_taken(destination: Path) -> bool:
    """Whether writing there would replace something. An empty folder is free."""
    return any(destination.iterdir()) if destination.is_dir() else destination.exists()


def check_destination(source: Path | None, destination: Path, *, overwrite: bool) -> None:
    """Refuse a destination whose replacement would lose something unasked."""
    if not is_taken(destination):
        return
    if source is not None and (source.is_file() or source.is_dir()):
        real = source.resolve()
        if any(path.samefile(destination) for path in (real, real.parent)):
            what = "is" if real.samefile(destination) else "holds"
            raise ValueError(f"{destination}: the output {what} the input; choose another name")
    if destination.is_dir():
        if not all(_FRAME_NAME.fullmatch(p.name) and p.is_file() for p in destination.iterdir()):
            raise FileExistsError(
                f"{destination}: the folder holds other files; name a video file or a new folder"
            )
    elif not destination.is_file():
        raise FileExistsError(f"{destination}: not a regular file; use - to write to a pipe")
    if not overwrite:
        raise FileExistsError(f"{destination}: already exists; pass --overwrite to replace it")


@contextmanager
def staged(destination: Path, *, folder: bool, overwrite: bool) -> Iterator[Path]:
    """Give a hidden path beside `destination`, and rename it if the block succeeds."""
    final = destination.resolve()
    if final.exists() and final.is_dir() != folder:
        raise FileExistsError(
            f"{destination}: exists, and is not a {'folder' if folder else 'file'}"
        )
    final.parent.mkdir(parents=True, exist_ok=True)
    temporary = final.with_name(f".{final.name[:40]}.{secrets.token_hex(4)}.part")
    try:
        try:
            temporary.mkdir() if folder else temporary.touch(exist_ok=False)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(destination)) from None
        yield temporary
        for path in temporary.iterdir() if folder else [temporary]:
            with open(path, "r+b") as file:
                os.fsync(file.fileno())
        check_destination(None, final, overwrite=overwrite)  # it may have appeared meanwhile
        if folder and final.exists():
            _replace_folder(temporary, final)
        else:
            temporary.replace(final)
    finally:
        with suppress(OSError):
            shutil.rmtree(temporary) if folder else temporary.unlink()


def _replace_folder(new: Path, final: Path) -> None:
    old = final.rename(new.with_suffix(".old"))
    try:
        new.rename(final)
    except BaseException:
        old.rename(final)
        raise
    shutil.rmtree(old)
