"""Write a release's folder in `stored/`, with that release's package. It then stays as it is.

git worktree add ../released 529619c
PYTHONPATH=../released:tests python tests/compatibility/record.py
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pickle
import pkgutil
import subprocess
import zipfile
from pathlib import Path

import surface
import torch
from pictures import steady, texture
from surface import STORED
from torch import nn

import torchfruc
from torchfruc import datasets, stages, transforms

FOLDER = STORED / torchfruc.__version__
PUBLIC = {
    "torchfruc": [*torchfruc.__all__, "convert"],
    "torchfruc.ops": torchfruc.ops.__all__,
    "torchfruc.stages": stages.__all__,
    "torchfruc.methods": torchfruc.methods.__all__,
    "torchfruc.evaluation": torchfruc.evaluation.__all__,
    "torchfruc.transforms": transforms.__all__,
    "torchfruc.datasets": ["TransformedDataset", "TransformedIterable", "VideoClipDataset"],
    "torchfruc.video": ["Picture", "VideoError", "VideoReader", "VideoWarning"],
}
RETURNED = {
    "torchfruc.methods.pyramid": ["PyramidMotion", "PyramidAnalysis"],
    "torchfruc.methods.triple": ["TripleMotion", "TripleAnalysis"],
    "torchfruc.methods.baselines": ["Blend", "Repeat"],
    "torchfruc.evaluation.results": ["ClipScores", "Score"],
    "torchfruc.video.convert": ["Conversion"],
}


def names():
    """The arguments of each public callable, also under the name by which a pickle knows it."""
    found = {}
    for module, members in (PUBLIC | RETURNED).items():
        for name in members:
            value = surface.find(path := f"{module}:{name}")
            if inspect.ismodule(value):
                found[path] = {}
                continue
            found[f"{value.__module__}:{value.__name__}"] = {}
            error = inspect.isclass(value) and issubclass(value, Exception)
            found[path] = {} if error else surface.arguments(value)
            for member, function in inspect.getmembers(value, inspect.isfunction):
                if member[0] != "_" and function.__module__.startswith("torchfruc"):
                    found[f"{path}.{member}"] = surface.arguments(function)
    return found


def schemas():
    for module in pkgutil.walk_packages(torchfruc.ops.__path__, "torchfruc.ops."):
        importlib.import_module(module.name)
    ops = {name: getattr(torch.ops.torchfruc, name) for name in torch.ops.torchfruc}
    return {name: str(op.default._schema) for name, op in ops.items() if name != "name"}


def scene():
    """A square that crosses a pan. (5, 3, 48, 64)"""
    clip = steady(5, 2, 1, height=48, width=64, channels=3)
    for k, frame in enumerate(clip):
        frame[:, 14:32, 30 - k : 48 - k] = texture(18, 18, 3, seed=1)
    return clip


def objects(clip):
    first, last = clip[:1], clip[2:3]
    corners = [frame[0, :1, :16, :16].clone() for frame in (first, last)]
    kept = {name: torchfruc.get_method(name) for name in torchfruc.list_methods()}
    for name in ("paper", "fast", "quality"):
        kept[f"{name} motion"] = kept[name].estimate(first, last)
    for name in ("paper", "quality"):
        kept[f"{name} analysis"] = kept[name].analyze(*(frame[None] for frame in corners))
    detector = torchfruc.SceneCutDetector(threshold=0.9)
    doubler = transforms.UpconvertFrameRate(2, method="paper")
    model = kept["quality"]
    motion = model.estimate(clip[:-1], clip[1:])
    stages_passed = {"object_search": stages.ObjectSearch(), "light": stages.LightMatching()}
    return kept | {
        "clip": clip,
        "linked motion": model.link(motion[1:3], motion[:1], motion[3:], torch.ones(2, 2)),
        "fast with objects": torchfruc.PyramidFRUC("fast", **stages_passed),
        "network": torchfruc.NetworkMethod(kept["blend"], 16),
        "looping converter": torchfruc.RateConverter("paper", 2, layout="CTHW", loop=True),
        "resampler": transforms.UniformTemporalResample(
            7, method="paper", annotations="interpolate"
        ),
        "per frame": (transforms.PerFrame([0.0, 0.5]), transforms.PerFrame([7, 9], "nearest")),
        "video clips at 50 fps": video_clips(clip, None, fps=50, method="paper"),
        "tuned": torchfruc.PyramidFRUC(search=stages.PyramidSearch(block_size=16, smoothness=5)),
        "converter": torchfruc.RateConverter("paper", 2.5, scene_cuts=detector),
        "default converter": torchfruc.RateConverter(replace_repeats=True),
        "doubler": doubler,
        "random speed": transforms.RandomSpeed(4, speed=(0.5, 1), method="paper"),
        "dataset": datasets.TransformedDataset([(clip[:2, :1].clone(), 7)], doubler, seed=1),
        "iterable": datasets.TransformedIterable([(clip[:2, :1].clone(), 7)], doubler),
        "video clips": video_clips(clip, doubler),
        "evaluation": torchfruc.evaluate({"scene": clip}, ["blend"], first=0),
    }


def video_clips(clip, transform, **options):
    command = "ffmpeg -v error -y -f rawvideo -pix_fmt rgb24 -s 64x48 -i - -bitexact clip.mkv"
    with contextlib.chdir(FOLDER):
        subprocess.run(command.split(), input=clip.movedim(1, -1).numpy().tobytes(), check=True)
        dataset = datasets.VideoClipDataset(
            "clip.mkv", 3, step=2, labels=["a"], transform=transform, **options
        )
    dataset._files = [dataclasses.replace(file, path=Path("clip.mkv")) for file in dataset._files]
    return dataset


class Detecting(nn.Module):
    """The two ops that no pair of frames reaches through a method."""

    def forward(self, frame0, frame1):
        motion = torchfruc.PyramidFRUC().estimate(frame0, frame1)
        outer = motion.backward.vectors, motion.forward.vectors, torch.ones(1, 2)
        bend = torchfruc.ops.measure_acceleration(motion.forward, motion.backward, *outer)
        return torchfruc.ops.detect_cuts(frame0, frame1), bend


def program(module, *inputs, sizes=None):
    exported = torch.export.export(module, tuple(x / 255 for x in inputs), dynamic_shapes=sizes)
    exported.example_inputs = None
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)
        node.meta.pop("from_node", None)
    torch.export.save(exported, file := io.BytesIO())
    return file.getvalue()


def main():
    FOLDER.mkdir()
    clip = scene()
    modules = {name: torchfruc.get_method(name) for name in torchfruc.list_methods()}
    with zipfile.ZipFile(FOLDER / "files.zip", "w", zipfile.ZIP_LZMA) as archive:
        for name, value in objects(clip).items():
            archive.writestr(f"{name}.pickle", pickle.dumps(value))
        for name, module in (modules | {"detecting": Detecting()}).items():
            archive.writestr(f"{name}.pt2", program(module, clip[:1], clip[2:3]))
        for name in ("paper", "fast", "quality"):
            converter, length = torchfruc.RateConverter(name), [{0: torch.export.Dim("t", min=3)}]
            archive.writestr(f"{name} clip.pt2", program(converter, clip, sizes=length))
    interface = {
        "torch": torch.__version__.partition("+")[0],
        "methods": torchfruc.list_methods(),
        "names": names(),
        "flags": surface.flags(),
        "schemas": schemas(),
        "scores": surface.scores(clip),
        "stages": {method: surface.stage_calls(clip[::2], method)[0] for method in surface.STAGES},
        "options": surface.stage_calls(clip[::2], "quality", options=True)[0],
        "paper": surface.paper_digests(clip),
    }
    (FOLDER / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    main()
