"""A sample as a tree of named entries, and a copy of it in which some are replaced."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

from torch.utils._pytree import tree_flatten, tree_unflatten

Path = tuple[Any, ...]


class Entry:
    """An item of a sample and what it holds. Each is read once, since a mapping may load on demand.

    Attributes:
        path: The keys, field names or positions that lead to it.
        parts: Empty for anything but a container.
    """

    def __init__(self, item: Any, path: Path = ()) -> None:
        self.item, self.path = item, path
        self.parts = {key: Entry(x, (*path, key)) for key, x in (parts_of(item) or {}).items()}

    @property
    def name(self) -> str:
        """The entry's path, as a user would write it in `keys`."""
        return repr(self.path[0] if len(self.path) == 1 else ".".join(map(str, self.path)))

    def walk(self, stop: Callable[["Entry"], bool] = lambda _: False) -> Iterator["Entry"]:
        """This entry and all inside it, in order. It does not enter those where it must `stop`."""
        yield self
        if not stop(self):
            for part in self.parts.values():
                yield from part.walk(stop)

    def rebuilt(self, new: Mapping["Entry", Any]) -> Any:
        """The item, with these entries replaced. The containers around them are copied."""
        if self in new:
            return new[self]
        parts = {key: part.rebuilt(new) for key, part in self.parts.items()}
        return with_parts(self.item, {key: x.item for key, x in self.parts.items()}, parts)


def parts_of(item: Any) -> dict[Any, Any] | None:
    """What a container holds, by key, field name or position. None for anything else."""
    if isinstance(item, Mapping):
        return dict(item.items())
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return dict(zip(item._fields, item, strict=True))
    if isinstance(item, list) or type(item) is tuple:
        return dict(enumerate(item))
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        names = (field.name for field in dataclasses.fields(item))
        return {name: getattr(item, name) for name in names if hasattr(item, name)}
    parts, structure = _opened(item)  # of any other container that torch knows
    return None if structure.is_leaf() else dict(enumerate(parts))


def with_parts(item: Any, old: dict[Any, Any], new: dict[Any, Any]) -> Any:
    """A copy of a container with `new` parts for some `old` ones, or itself if none differs."""
    if all(part is old[key] for key, part in new.items()):
        return item
    parts = old | new
    if isinstance(item, Mapping):
        return _mapping_with(item, old, parts)
    if isinstance(item, tuple):
        return type(item)(*parts.values()) if hasattr(item, "_fields") else tuple(parts.values())
    if not (isinstance(item, list) or dataclasses.is_dataclass(item)):
        return tree_unflatten(parts.values(), _opened(item)[1])
    result: Any = copy.copy(item)
    for key, part in new.items():
        if isinstance(item, list):
            result[key] = part
        else:
            object.__setattr__(result, key, part)  # it may be frozen
    return result


def _opened(item: Any) -> tuple[list[Any], Any]:
    return tree_flatten(item, is_leaf=lambda x: x is not item)


def _mapping_with(item: Mapping[Any, Any], old: dict[Any, Any], parts: dict[Any, Any]) -> Any:
    """A mapping of the same type if one can be made and written, and otherwise a dict."""
    if type(item) is dict or not isinstance(item, MutableMapping):
        return parts
    try:  # deep, as it may keep its parts in another object; the parts themselves are not copied
        result = copy.deepcopy(item, {id(part): part for part in old.values()})
    except (TypeError, RuntimeError):
        return parts
    if getattr(item, "__dict__", None) is item:  # its keys are its attributes
        object.__setattr__(result, "__dict__", result)
    for key, part in parts.items():
        if part is not old[key]:
            result[key] = part
    return result
