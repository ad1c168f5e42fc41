"""`keys`: the user says which entries of a sample are timed, and how."""

from collections.abc import Mapping
from typing import Any

from torchfruc.transforms.entries import Entry

ROLES = ("clip", "mask", "boxes", "keypoints", "linear", "nearest", "rotation")

Keys = Mapping[Any, str]


def check_keys(keys: Keys | None) -> dict[Any, str] | None:
    """A copy of `keys`, if each has a role and one is a clip."""
    if keys is None:
        return None
    if not isinstance(keys, Mapping):
        raise TypeError(f'keys must map entries to roles, as in {{"video": "clip"}}; got {keys!r}.')
    for key, role in keys.items():
        if role not in ROLES:
            raise ValueError(
                f"The role of {key!r} must be one of {', '.join(ROLES)}; got {role!r}."
            )
    if "clip" not in keys.values():
        raise ValueError(f'keys must name at least one "clip", got {dict(keys)}.')
    return dict(keys)


def named_roles(sample: Entry, keys: Keys) -> dict[Entry, str]:
    """The entries that `keys` names, with their roles. A mapping's role is that of its values."""
    entries = list(sample.walk())[1:]
    roles: dict[Entry, str] = {}
    for key, role in keys.items():
        for entry in _find(sample, entries, key).walk(stop=_is_whole):
            if _is_whole(entry) and roles.setdefault(entry, role) != role:
                raise ValueError(f"keys makes {entry.name} both {roles[entry]!r} and {role!r}.")
    return roles


def _is_whole(entry: Entry) -> bool:
    return not (entry.parts and isinstance(entry.item, Mapping))


def _find(sample: Entry, entries: list[Entry], key: Any) -> Entry:
    """Find an entry by its key, its path (a tuple, or dotted), or a name that it alone has."""
    if key in sample.parts:
        return sample.parts[key]
    found = [e for e in entries if key in (e.path, ".".join(map(str, e.path)))]
    found = found or [e for e in entries if isinstance(key, str) and e.path[-1] == key]
    if len(found) == 1:
        return found[0]
    choices = ", ".join(entry.name for entry in (found or list(sample.parts.values()))[:12])
    problem = "could be any of" if found else "is not in the sample, which has"
    raise KeyError(f"keys names {key!r}, which {problem} {choices}.")
