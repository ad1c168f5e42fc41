"""A sample as a tree of named entries, and a copy of it in which some are replaced."""

import copy
import dataclasses
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from types import NoneType, SimpleNamespace
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

_SCALARS = frozenset({bool, int, float, str, bytes, NoneType})


class Entry:
    """An item of a sample. Its parts are read once, since a mapping may load them on demand.

    Attributes:
        item: A tensor, a container or anything else.
        parent: The entry that holds it, or None for the sample itself.
        path: The keys, field names or positions that lead to it.
    """

    def __init__(self, item: Any, parent: "Entry | None" = None, key: Any = None) -> None:
        self.item = item
        self.parent = parent
        self.path: tuple[Any, ...] = () if parent is None else (*parent.path, key)
        self._parts: dict[Any, Entry] | None = None

    @property
    def parts(self) -> dict[Any, "Entry"]:
        """The entries inside it. A list of plain numbers or strings counts as one thing."""
        if self._parts is None:
            is_flat = type(self.item) in (list, tuple) and _SCALARS.issuperset(map(type, self.item))
            held = None if is_flat else parts_of(self.item)
            self._parts = {key: Entry(item, self, key) for key, item in (held or {}).items()}
        return self._parts

    @property
    def name(self) -> str:
        """The entry's path in quotes, as a user would write it in `keys`."""
        return repr(self.path[0] if len(self.path) == 1 else ".".join(map(str, self.path)))

    def blame(self, error: TypeError | ValueError, problem: str) -> Exception:
        """Return an error of the same kind, whose message begins by naming this entry."""
        kind = TypeError if isinstance(error, TypeError) else ValueError
        return kind(f"The entry {self.name} {problem}. {error}")

    def walk(self, stop: Callable[["Entry"], bool] = lambda _: False) -> Iterator["Entry"]:
        """Yield this entry and all inside it, without entering those for which `stop` is true."""
        yield self
        if not stop(self):
            for part in self.parts.values():
                yield from part.walk(stop)

    def rebuilt(self, changes: Mapping["Entry", Any]) -> Any:
        """Return the item with some entries replaced. The containers around those are copied."""
        if self in changes:
            return changes[self]
        if not self._parts:  # an entry that was never opened holds none that changed
            return self.item
        old = {key: part.item for key, part in self._parts.items()}
        new = {key: part.rebuilt(changes) for key, part in self._parts.items()}
        return with_parts(self.item, old, new)


def parts_of(item: Any) -> dict[Any, Any] | None:
    """Return what a container holds, by key, field name or position, or None for anything else."""
    if type(item) in _SCALARS or isinstance(item, Tensor):
        return None
    if isinstance(item, Mapping):
        return dict(item.items())
    if isinstance(item, tuple) and hasattr(item, "_fields"):
        return dict(zip(item._fields, item, strict=True))
    if isinstance(item, list) or type(item) is tuple:
        return dict(enumerate(item))
    if dataclasses.is_dataclass(item) and not isinstance(item, type):
        names = (field.name for field in dataclasses.fields(item))
        return {name: getattr(item, name) for name in names if hasattr(item, name)}
    if isinstance(item, SimpleNamespace):
        return dict(vars(item))
    parts, structure = _flatten_once(item)  # any other container that torch knows
    return None if structure.is_leaf() else dict(enumerate(parts))


def with_parts(item: Any, old: dict[Any, Any], new: dict[Any, Any]) -> Any:
    """Return a copy of a container with `new` parts for some `old` ones, if any differs."""
    if all(part is old[key] for key, part in new.items()):
        return item
    parts = old | new
    if isinstance(item, Mapping):
        return _mapping_with(item, old, parts)
    if isinstance(item, tuple):
        return type(item)(*parts.values()) if hasattr(item, "_fields") else tuple(parts.values())
    if not (isinstance(item, list | SimpleNamespace) or dataclasses.is_dataclass(item)):
        return tree_unflatten(parts.values(), _flatten_once(item)[1])
    result: Any = copy.copy(item)
    for key, part in new.items():
        if isinstance(item, list):
            result[key] = part
        else:
            object.__setattr__(result, key, part)  # it may be frozen
    return result


def _flatten_once(item: Any) -> tuple[list[Any], Any]:
    return tree_flatten(item, is_leaf=lambda x: x is not item)


def _mapping_with(item: Mapping[Any, Any], old: dict[Any, Any], parts: dict[Any, Any]) -> Any:
    """Return a mapping of the same type if one can be made and written, and otherwise a dict."""
    if type(item) is dict or not isinstance(item, MutableMapping):
        return parts
    try:
        # The copy is deep, since another object may hold the parts. The memo spares those.
        result = copy.deepcopy(item, {id(part): part for part in old.values()})
    except (TypeError, RuntimeError):
        return parts
    if getattr(item, "__dict__", None) is item:  # its keys are its attributes
        object.__setattr__(result, "__dict__", result)
    for key, part in parts.items():
        if part is not old[key]:
            result[key] = part
    return result
