"""Modules that a release has had under another name. Pickles and users' imports still find them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "methods.alpha": "methods.adapters.alpha",
    "methods.layouts": "calls.layouts",
    "methods.wrappers": "methods.adapters.wrappers",
    "ops.backend": "dispatch.backend",
    "ops.pyramid.fronts": "ops.pyramid.foreground",
    "ops.fusion": "ops.paper.fusion",
    "ops.median": "ops.paper.median",
    "ops.overlap": "ops.paper.overlap",
    "ops.projection": "ops.paper.projection",
    "ops.pyramid.scene.static": "ops.pyramid.scene.overlays",
    "ops.pyramid.scene.unexplained": "ops.pyramid.released.fading",
    "ops.pyramid.weighted": "ops.pyramid.obmc.painting",
    "ops.search": "ops.paper.search",
    "ops.static": "ops.pyramid.scene.overlays",
    "ops.trajectories": "ops.pyramid.trajectories",
    "ops.weighted": "ops.pyramid.obmc.painting",
    "video.reader": "video.reading.reader",
}

_PREFIX = "torchfruc."


class Redirect:
    """An import hook that answers each old name with the module that has taken its place."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        new = _PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(new)
