"""Records of how a tree's outputs were made, so that a rerun knows which are done.

The record of ``a.mp4`` is the hidden file ``.a.mp4.torchfruc`` beside it. Each of its lines says,
in JSON, that certain settings made certain bytes from a certain source. A line is added before the
output gets its name, and stays true whatever happens next. So processes that convert the same tree
need no lock: whichever output wins, its line is there.
"""

import hashlib
import json
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchfruc.video.fingerprints import content_digest, stat_digest
from torchfruc.video.settings import Settings

if TYPE_CHECKING:
    import torch

_NO_EFFECT_ON_CONTENT = ("device", "format", "overwrite", "progress")
_LONGEST_NAME = 255  # bytes, on the usual file systems


def describe_settings(settings: Settings) -> dict[str, Any]:
    """Return the settings that decide what an output holds, as plain values for JSON."""
    values = {k: v for k, v in vars(settings).items() if k not in _NO_EFFECT_ON_CONTENT}
    values["encoder_options"] = {k: str(v) for k, v in settings.encoder_options.items()}
    if not isinstance(settings.method, str):
        values["method"] = _describe_module(settings.method)
    return json.loads(json.dumps(values, default=str))


def _describe_module(module: "torch.nn.Module") -> str:
    """Name a module by its class, and by a digest of its structure, settings and weights."""
    import torch

    digest = hashlib.sha256(repr(module).encode())
    for part in module.modules() if isinstance(module, torch.nn.Module) else ():
        # A user's module seldom shows its settings in its `repr`.
        settings = (value for name, value in vars(part).items() if not name.startswith("_"))
        for value in (*settings, *part.parameters(recurse=False), *part.buffers(recurse=False)):
            if isinstance(value, torch.Tensor):
                flat = value.detach().cpu().reshape(-1).contiguous()
                digest.update(flat.view(torch.uint8).numpy().tobytes())
            elif isinstance(value, int | float | str | tuple):
                digest.update(ascii(value).encode())
    return f"{type(module).__name__} {digest.hexdigest()[:16]}"


class Record:
    """The record of one output.

    Args:
        source: The video that is converted.
        output: The file or folder that it becomes.
        settings: From `describe_settings`.
    """

    def __init__(self, source: Path, output: Path, settings: dict[str, Any]) -> None:
        self._source = source
        self._output = output
        self._settings = settings
        self._is_new = False
        self._source_fingerprint: dict[str, str] = {}
        name = f".{output.name}.torchfruc"
        if len(os.fsencode(name)) > _LONGEST_NAME:
            name = f".{hashlib.sha256(os.fsencode(name)).hexdigest()}.torchfruc"
        self._path = output.with_name(name)

    def objection(self) -> str | None:
        """Return why the existing output does not count as done, or None if it does."""
        entries = self._matching(self._entries(), "output", self._output)
        if not entries:
            return "nothing shows that it was made from this source with these settings"
        entries = self._matching(entries, "source", self._source)
        if not entries:
            return f"{self._source} has changed since it was made"
        for entry in entries:
            made_with = entry["settings"]
            others = [name for name in made_with if made_with[name] != self._settings.get(name)]
            if not others:
                return None
        listed = ", ".join(f"{name}={made_with[name]}" for name in others)
        return f"it was made with other settings ({listed})"

    def note_source(self) -> None:
        """Take the source's fingerprint. Call this while the source is watched for changes."""
        self._source_fingerprint = _fingerprint(self._source, "source")

    def add(self, complete_output: Path, unused_settings: Collection[str]) -> None:
        """Record an output that is about to get its name.

        Args:
            complete_output: Where it lies until then.
            unused_settings: Those that did not apply to this source. A rerun may change them, as
                when it adds ``--input-fps`` for the one file that needs it.
        """
        used = {k: v for k, v in self._settings.items() if k not in unused_settings}
        entry = {
            "settings": used,
            "source": self._source_fingerprint,
            "output": _fingerprint(complete_output, "output"),
        }
        self._is_new = not self._path.exists()
        with open(self._path, "a", encoding="ascii") as file:
            file.write(f"{json.dumps(entry)}\n")
            file.flush()
            os.fsync(file.fileno())

    def remove_if_orphaned(self) -> None:
        """Remove a record that `add` has created, if its output did not get its name after all."""
        if self._is_new and not self._output.exists():
            self._path.unlink(missing_ok=True)

    def _entries(self) -> list[dict[str, Any]]:
        entries = []
        with suppress(FileNotFoundError):
            for line in self._path.read_bytes().splitlines():
                with suppress(ValueError, TypeError, KeyError):  # a damaged line proves nothing
                    entry = json.loads(line)
                    entries.append({k: dict(entry[k]) for k in ("settings", "source", "output")})
        return entries

    @staticmethod
    def _matching(entries: list[dict[str, Any]], role: str, path: Path) -> list[dict[str, Any]]:
        """Return the entries whose source or output is what `path` holds now."""
        quick = _stat(path, role)
        untouched = [entry for entry in entries if entry[role].get("stat") == quick]
        if untouched or not entries:
            return untouched
        # A copy has new times, but it is the same video.
        content = content_digest(path)
        return [entry for entry in entries if entry[role].get("content") == content]


def _fingerprint(path: Path, role: str) -> dict[str, str]:
    return {"stat": _stat(path, role), "content": content_digest(path)}


def _stat(path: Path, role: str) -> str:
    # An output is renamed after it is recorded, which a strict digest would take for a change.
    return stat_digest(path, strict=role == "source")
