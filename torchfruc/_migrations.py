"""Everything that opens what users stored with an earlier release.

A pickle names each class by its module, and holds the attributes that the class had at the time.
`MOVED` answers the names that have changed since, and the `upgrade_*` functions bring attributes up
to date. Nothing here is imported from the package until a pickle asks for it.
"""

import pkgutil
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From a name in a pickle to today's. Both are under `torchfruc`, unless they start with `torch.`.
MOVED = {
    "datasets:_File": "datasets.files:IndexedFile",
    "datasets:_Times": "_migrations:Discarded",
    "datasets.files:_Times": "_migrations:Discarded",
    "ops.projection:Projected": "ops:Projected",
    "ops.trajectories:Trajectories": "ops:Trajectories",
    "stages.pyramid:StaticMask": "stages:StaticMask",
    # `upgrade_pyramid` drops these two, so any module can hold their place.
    "stages.scene:Fading": "torch.nn:Identity",
    "stages.scene:NoFading": "torch.nn:Identity",
}

_FADING_IS_GONE = "Leave out `fading=`: in clips, the overlays stage cross-fades changed text."
REMOVED = {"stages:Fading": _FADING_IS_GONE, "ops:fade_unexplained": _FADING_IS_GONE}


def former_names(module: str) -> Callable[[str], Any]:
    """Return a module-level `__getattr__` that finds the classes that have left `module`."""

    def find(name: str) -> Any:
        former = f"{module.removeprefix('torchfruc.')}:{name}"
        if former not in MOVED:
            message = f"module {module!r} has no attribute {name!r}"
            raise AttributeError(f"{message}. {REMOVED[former]}" if former in REMOVED else message)
        current = MOVED[former]
        prefix = "" if current.startswith("torch.") else "torchfruc."
        return pkgutil.resolve_name(prefix + current)

    return find


class FormerModules:
    """An import hook that stands in for the modules in `MOVED` that no longer exist.

    It goes last in `sys.meta_path`, so Python asks it only after failing to find a real module.
    """

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        formers = (f"torchfruc.{former}" for former in MOVED)
        if name != "torchfruc" and any(x.startswith((f"{name}:", f"{name}.")) for x in formers):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_names(module.__name__)


def add_missing(stored: object, **defaults: Any) -> None:
    """Give an unpickled object the attributes that its class has gained since it was stored."""
    for name, value in defaults.items():
        vars(stored).setdefault(name, value)


def upgrade_converter(converter: Any) -> None:
    """Bring an unpickled `RateConverter` up to date."""
    add_missing(converter, layout=None, loop=False, alpha=False, hold_last=False)


def upgrade_transform(transform: Any) -> None:
    """Give an unpickled transform the options that it lacks, as they were when it was stored."""
    add_missing(transform, keys=None, layout=None, loop=False, hold_last=False, same_on_batch=True)
    add_missing(transform, annotations="nearest", alpha=False, replace_repeats=False)


class Discarded:
    """Holds the place of a pickled object that an `upgrade_*` function drops."""


def upgrade_clip_dataset(dataset: Any) -> None:
    """Bring an unpickled `VideoClipDataset` up to date. Its files keep the depth that each has."""
    add_missing(dataset, fps=None, method="quality", on_error="raise", skipped=[])
    add_missing(dataset, size=None, dtype=None)


def upgrade_indexed_file(file: Any) -> None:
    """Drop an index from before 0.4, which knew no key frames. The first read makes a new one."""
    for name in ("length", "stamps", "times"):
        vars(file).pop(name, None)
    add_missing(file, state=None, index=None)


def upgrade_pyramid(model: Any) -> None:
    """Give an unpickled `PyramidFRUC` the stages that its preset has today."""
    if not hasattr(model, "overlays"):
        _add_stages(model)
    if hasattr(model, "fading"):
        _remove_fading(model)


def _add_stages(model: Any) -> None:
    # The preset was not stored, but only `fast` has blocks of 16 pixels.
    is_fast = getattr(model.search, "block_size", None) == 16
    preset = pkgutil.resolve_name("torchfruc:PyramidFRUC")("fast" if is_fast else "quality")
    preset.train(model.training)
    if not hasattr(model, "light"):  # version 0.1, whose `fast` had no acceleration
        model.object_search = preset.object_search
        if is_fast and model.acceleration is None:
            model.acceleration = preset.acceleration
    if model.acceleration is None:  # the user meant its pairs to be independent
        model.neighbours = model.overlays = None
    for name, stage in preset.named_children():
        if not hasattr(model, name):
            setattr(model, name, stage)


def _remove_fading(model: Any) -> None:
    """Drop the stock `fading` stage. A user's own keeps its say on the static mask."""
    fading = model.fading
    del model.fading
    if type(fading) is not pkgutil.resolve_name("torch.nn:Identity"):
        model.static_mask.fading = fading
        model.static_mask.register_forward_hook(_apply_fading)


def _apply_fading(static_mask: Any, inputs: tuple[Any, ...], mask: Any) -> Any:
    return static_mask.fading(*inputs, mask)


def define_former_ops(library: Any) -> None:
    """Define the op of the `Fading` stage, which a program exported by 0.3 may contain."""
    library.define(
        "fade_unexplained(Tensor luma0, Tensor luma1, Tensor forward, Tensor backward, "
        "Tensor static, Tensor objects, Tensor picture, Tensor relit, SymInt block) -> Tensor"
    )

    def keep_mask(*args: Any) -> Any:
        return args[4].clone()

    library.impl("fade_unexplained", keep_mask, "CompositeImplicitAutograd")
