"""What a user's program can see of the package, as plain data. Any release can run this."""

import argparse
import hashlib
import importlib
import inspect
import json
from pathlib import Path

import torch
from torch import nn

import torchfruc
from torchfruc.cli import main

STORED = Path(__file__).parent / "stored"
STAGES = {
    "paper": "bilateral_search unilateral_search smoothing obmc projection hole_filling fusion",
    "quality": "search static_mask acceleration tracing obmc",
}
STAGES_WITH_OPTIONS = f"{STAGES['quality']} guide bars light object_search fading object_tracing"


def find(path):
    """The object called `module:name.name`."""
    module, _, names = path.partition(":")
    found = importlib.import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def arguments(function):
    """The kind and default of each parameter, in order."""
    return {
        p.name: f"{p.kind.name} {'required' if p.default is p.empty else repr(p.default)}"
        for p in inspect.signature(function).parameters.values()
        if p.name != "self"
    }


def flags():
    """For each command, how many values each flag takes. Positional arguments go by number."""
    parsers = []
    parse = argparse.ArgumentParser.parse_args
    argparse.ArgumentParser.parse_args = lambda parser, _: parsers.append(parser) or parser.exit()
    try:
        main([])
    finally:
        argparse.ArgumentParser.parse_args = parse
    return {
        command: {
            flag: str(action.nargs)
            for number, action in enumerate(parser._get_positional_actions() + parser._actions)
            for flag in action.option_strings or [str(number)]
            if action.option_strings or number < len(parser._get_positional_actions())
        }
        for command, parser in parsers[0]._subparsers._group_actions[0].choices.items()
    }


def outline(value):
    """The keys and types in a piece of JSON, or the fields and shapes in a record."""
    if isinstance(value, torch.Tensor):
        return f"{value.dtype} {list(value.shape)}"
    if isinstance(value, dict):
        return {key: outline(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return {str(number): outline(part) for number, part in enumerate(value)}
    return outline(vars(value)) if hasattr(value, "__dict__") else type(value).__name__


def scores(clip):
    """The outline of what `eval --json` prints."""
    result = torchfruc.evaluate({"scene": clip}, ["blend"], factor=3, first=0)
    return outline(json.loads(result.to_json()))


class Replacement(nn.Module):
    """A user's stage. It hands on to the stock one, and notes what it was given and returned."""

    def __init__(self, stock):
        super().__init__()
        self.stock = stock

    def forward(self, *given, **named):
        result = self.stock(*given, **named)
        self.seen = outline({"given": given, "named": named, "result": result})
        return result


class Asking(Replacement):
    """One that names the options of release 0.2.0, and so is given them."""

    def forward(self, *given, picture=..., lit=..., relit=..., objects=..., **named):
        options = {"picture": picture, "lit": lit, "relit": relit, "objects": objects}
        named |= {name: value for name, value in options.items() if value is not ...}
        return super().forward(*given, **named)


def stage_calls(clip, method, *, options=False):
    """The outline of each stage's call, and the clip that comes out with all of them replaced."""
    stock = torchfruc.get_method(method)
    kind, names = (Asking, STAGES_WITH_OPTIONS) if options else (Replacement, STAGES[method])
    stages = {name: kind(getattr(stock, name)) for name in names.split()}
    detector = Replacement(torchfruc.SceneCutDetector())
    frames = torchfruc.upconvert(clip, method=type(stock)(**stages), scene_cuts=detector)
    return {name: stage.seen for name, stage in stages.items()}, frames


def paper_digests(clip):
    """Hashes of the paper's three frames, in colour and grey, on a size that no block divides."""
    clips = {
        "colour": clip,
        "grey": clip[:, :1, :45, :59],
        "deep": (clip.int() * 4).to(torch.uint16),
    }
    return {
        f"{method} {name} {factor}x": hashlib.sha256(
            torchfruc.upconvert(frames, factor, method=method, scene_cuts=False).numpy().tobytes()
        ).hexdigest()[:16]
        for method in ("paper", "bilateral", "unilateral")
        for name, frames in clips.items()
        for factor in (2, 4)
    }
