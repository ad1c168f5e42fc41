"""`keys`: the user says which entries of a sample are timed, and how."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from torchfruc.transforms.entries import Entry

ROLES = ("clip", "mask", "boxes", "keypoints", "linear", "nearest", "rotation", "static")

Keys = Mapping[Any, str]
Roles = dict[Entry, str]


def check_keys(keys: Keys | None) -> dict[Any, str] | None:
    """Return a copy of `keys`, if each has a role and one is a clip."""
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


def named_roles(sample: Entry, keys: Keys) -> Roles:
    """Return the entries that `keys` names, with their roles.

    A key is one of the sample's own, a path (as a tuple, or dotted), or the last part of a path if
    only one entry has it.
    """
    by_path: dict[Any, list[Entry]] = defaultdict(list)
    by_last_part: dict[Any, list[Entry]] = defaultdict(list)
    if not all(key in sample.parts for key in keys):
        for entry in list(sample.walk())[1:]:
            by_path[entry.path].append(entry)
            by_path[".".join(map(str, entry.path))].append(entry)
            if isinstance(entry.path[-1], str):
                by_last_part[entry.path[-1]].append(entry)

    named = []
    for key, role in keys.items():
        found = [sample.parts[key]] if key in sample.parts else by_path[key] or by_last_part[key]
        if len(found) != 1:
            choices = ", ".join(entry.name for entry in (found or [*sample.parts.values()])[:12])
            problem = "could be any of" if found else "is not in the sample, which has"
            raise KeyError(f"keys names {key!r}, which {problem} {choices}.")
        named.append((found[0], role))
    return spread_roles(named)


def spread_roles(named: Iterable[tuple[Entry, str]]) -> Roles:
    """Return the roles of some entries, where that of a mapping has gone to all its values."""
    roles: Roles = {}
    for holder, role in named:
        for entry in filter(_is_no_mapping, holder.walk(stop=_is_no_mapping)):
            if roles.setdefault(entry, role) != role:
                raise ValueError(f"keys makes {entry.name} both {roles[entry]!r} and {role!r}.")
    return roles


def _is_no_mapping(entry: Entry) -> bool:
    return not isinstance(entry.item, Mapping)
