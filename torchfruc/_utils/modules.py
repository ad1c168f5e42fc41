"""The little that the library asks about a user's module: its class, its hooks and its arguments.

A module is called as a whole, unless it is one of ours that no hook watches and nothing overrides.
"""

import functools
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

from torch import nn

from torchfruc._utils.torch_internals import constant_result, has_hooks

_ANY_KEYWORD = "**"


def inherits(module: nn.Module | None, kind: type[nn.Module], method: str = "forward") -> bool:
    """Return whether a module's method is that of our class `kind`, and not a user's."""
    ours = getattr(type(module), method, None) is getattr(kind, method)
    return ours and method not in vars(module)


def is_stock(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Return whether calling the module does what `kind` does and no more."""
    return inherits(module, kind) and not has_hooks(module)


def uncompiled(module: nn.Module) -> nn.Module:
    """Return the module that `torch.compile` was given, or else the module itself."""
    return vars(module)["_modules"].get("_orig_mod", module)


def accepted(module: nn.Module, method: str = "forward", /, **options: Any) -> dict[str, Any]:
    """Return the `options` that a module's method names, or all of them if it takes `**kwargs`."""
    keywords = _keywords_of(_function(module, method))
    if _ANY_KEYWORD in keywords:
        return options
    return {name: value for name, value in options.items() if name in keywords}


def names_argument(module: nn.Module, name: str) -> bool:
    """Return whether a module's `forward` has an argument of this very name."""
    return name in _keywords_of(_function(module, "forward"))


def _function(module: nn.Module, method: str) -> Callable[..., Any]:
    module = uncompiled(module)
    if method in vars(module):  # some libraries patch `forward` on the instance
        return vars(module)[method]
    return getattr(type(module), method)


@constant_result  # Dynamo cannot trace `inspect`
def _keywords_of(function: Callable[..., Any]) -> tuple[str, ...]:
    # Only plain functions are remembered, as any other callable may hold a whole module.
    read = _remembered_keywords if isinstance(function, FunctionType) else _read_keywords
    return read(function)


def _read_keywords(function: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(
        _ANY_KEYWORD if parameter.kind is parameter.VAR_KEYWORD else parameter.name
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind not in (parameter.POSITIONAL_ONLY, parameter.VAR_POSITIONAL)
    )


_remembered_keywords = functools.lru_cache(256)(_read_keywords)
