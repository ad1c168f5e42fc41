"""Outputs that appear under their final name only when they are complete."""

import errno
import os
import secrets
import shutil
import stat
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torchfruc._utils.printable import printable

FRAME_PATTERN = "%06d.png"
"""The names in a folder of frames, counted from 1."""

# How to remove each output that is being written, and the process and thread that write it.
_unfinished: dict[Callable[[], None], tuple[int, int]] = {}


def is_taken(destination: Path) -> bool:
    """Return whether writing there would replace something. An empty folder is free."""
    return any(destination.iterdir()) if destination.is_dir() else destination.exists()


def check_destination(source: Path | None, destination: Path, *, overwrite: bool) -> None:
    """Refuse a destination whose replacement would lose something unasked.

    Args:
        source: The input, which is never replaced, or None if it is not a file or a folder.
        destination: A file, or a folder of frames.
        overwrite: Whether an earlier output may be replaced.

    Raises:
        ValueError: The destination is the input, or the folder that holds it.
        FileExistsError: Something else is in the way.
    """
    if not is_taken(destination):
        return
    name = printable(destination)
    if source is not None and (source.is_file() or source.is_dir()):
        if source.samefile(destination):
            raise ValueError(f"{name}: the output is the input; choose another name")
        if source.resolve().parent.samefile(destination):
            raise ValueError(f"{name}: the output holds the input; choose another name")
    if destination.is_dir():
        if not _holds_only_frames(destination):
            raise FileExistsError(
                f"{name}: the folder holds other files than frames numbered from "
                f"{FRAME_PATTERN % 1}; name a video file or a new folder"
            )
    elif not destination.is_file():
        raise FileExistsError(f"{name}: not a regular file; use - to write to a pipe")
    if not overwrite:
        raise FileExistsError(f"{name}: already exists; pass --overwrite to replace it")


def _holds_only_frames(folder: Path) -> bool:
    """Return whether a folder looks like an earlier output, and not like photos named by date."""
    entries = set(folder.iterdir())
    frames = {folder / (FRAME_PATTERN % number) for number in range(1, len(entries) + 1)}
    return entries == frames and all(entry.is_file() for entry in entries)


@contextmanager
def staged(
    destination: Path,
    *,
    folder: bool,
    overwrite: bool,
    on_complete: Callable[[Path], None] | None = None,
) -> Iterator[Path]:
    """Give a hidden path to write to, and rename it to `destination` if the block succeeds.

    An output that replaces another gets that one's permissions. If the block fails, nothing is
    left behind, and an earlier output stays as it was.

    Args:
        destination: The final name. Missing parent folders are created when the output is complete.
        folder: Whether the output is a folder of frames, and not a file.
        overwrite: Whether an earlier output may be replaced.
        on_complete: Is called with the hidden path, just before it is renamed.
    """
    final = Path(os.path.realpath(destination))
    if final.is_symlink():  # `realpath` stops at a loop
        raise OSError(errno.ELOOP, "the link leads back to itself", str(destination))
    if final.exists() and final.is_dir() != folder:
        kind = "folder" if folder else "file"
        raise FileExistsError(f"{printable(destination)}: exists, and is not a {kind}")

    # A rename is atomic only within one file system, so the work is done close to the destination.
    missing_parents = [parent for parent in final.parents if not parent.exists()]
    nearest_folder = final.parents[len(missing_parents)]
    temporary = nearest_folder / f".{final.name[:40]}.{secrets.token_hex(4)}.part"
    set_aside = temporary.with_suffix(".old")
    created_parents: list[Path] = []

    def clean_up() -> None:
        """Leave the old output or the new one, whole. It is safe at any moment, and twice."""
        if not final.exists():
            with suppress(OSError):
                set_aside.rename(final)
        _remove(set_aside)
        _remove(temporary)
        for parent in created_parents:
            with suppress(OSError):
                parent.rmdir()  # only if it is still empty

    with cleanup_on_exit(clean_up):
        with _errors_named(destination):
            _create(temporary, folder=folder, private=final.exists())
        yield temporary

        check_destination(None, final, overwrite=overwrite)  # it may have appeared meanwhile
        with _errors_named(destination):
            _flush_to_disk(temporary)
            if final.exists():
                _copy_permissions(final, temporary)
            created_parents += missing_parents
            final.parent.mkdir(parents=True, exist_ok=True)
            if on_complete:
                on_complete(temporary)
            if folder and overwrite and final.exists():
                final.rename(set_aside)  # a folder that has files cannot be renamed over
            temporary.replace(final)


@contextmanager
def cleanup_on_exit(clean_up: Callable[[], None]) -> Iterator[None]:
    """Call `clean_up` after the block, and from `remove_unfinished` while the block runs."""
    _unfinished[clean_up] = os.getpid(), threading.get_ident()
    try:
        yield
    finally:
        clean_up()
        del _unfinished[clean_up]


def remove_unfinished(*, all_threads: bool) -> None:
    """Remove the outputs that are being written. This is for signal handlers.

    A handler cannot count on `finally` blocks, as its exception may land in the middle of one.

    Args:
        all_threads: Whether to include the outputs of other threads, because the process will end.
    """
    for clean_up, (process, thread) in list(_unfinished.items()):
        # A forked child inherits the list, but the outputs are its parent's.
        if process == os.getpid() and (all_threads or thread == threading.get_ident()):
            clean_up()


@contextmanager
def _errors_named(destination: Path) -> Iterator[None]:
    """Make the system's errors name the destination, and not the hidden path."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(destination)) from None


def _create(path: Path, *, folder: bool, private: bool) -> None:
    """Create an empty file or folder. What replaces an earlier output is private until complete."""
    if folder:
        path.mkdir(0o700 if private else 0o777)
    else:
        path.touch(0o600 if private else 0o666, exist_ok=False)


def _flush_to_disk(output: Path) -> None:
    for path in output.iterdir() if output.is_dir() else [output]:
        with open(path, "r+b") as file:
            os.fsync(file.fileno())


def _copy_permissions(old: Path, new: Path) -> None:
    """Give `new` the owner, group, mode and access list of `old`, and likewise for their frames."""
    if old.is_dir() and (old_frame := next(old.iterdir(), None)):
        for frame in new.iterdir():
            _copy_permissions(old_frame, frame)
    before = old.stat()
    if hasattr(os, "chown"):
        # Two calls, since anyone may pick one of their groups, but only root may pick the owner.
        with suppress(OSError):
            os.chown(new, -1, before.st_gid)
        with suppress(OSError):
            os.chown(new, before.st_uid, -1)
    with suppress(PermissionError):  # FAT and some network drives have no permissions to set
        shutil.copystat(old, new)
        os.utime(new)  # `copystat` copied the old time as well
        if new.stat().st_gid != before.st_gid:  # another group must not gain the old one's rights
            new.chmod(stat.S_IMODE(before.st_mode) & ~stat.S_IRWXG)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if not path.is_dir():
            path.unlink()
            return
        # The encoder's thread may add a frame while the others are being removed.
        for _ in range(100):
            shutil.rmtree(path, ignore_errors=True)
            if not path.exists():
                return
