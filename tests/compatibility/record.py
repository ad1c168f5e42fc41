"""Write a release's folder in `stored/`, with that release's package. It then stays as it is.

git worktree add ../released 7e2fd3c
PYTHONPATH=../released:tests python tests/compatibility/record.py
"""

import contextlib
import dataclasses
import io
import json
import pickle
import subprocess
import zipfile
from pathlib import Path

import torch
from pictures import steady, texture
from releases import STORED, cross_fade, paper_digests, score_keys
from torch import nn

import torchfruc
from torchfruc import datasets, stages, transforms

FOLDER = STORED / torchfruc.__version__


def scene():
    """A square that crosses a pan. (5, 3, 48, 64)"""
    clip = steady(5, 2, 1, height=48, width=64, channels=3)
    for k, frame in enumerate(clip):
        frame[:, 14:32, 30 - k : 48 - k] = texture(18, 18, 3, seed=1)
    return clip


def methods():
    kept = {name: torchfruc.get_method(name) for name in torchfruc.list_methods()}
    stages_passed = {"object_search": stages.ObjectSearch(), "light": stages.LightMatching()}
    detector = torchfruc.SceneCutDetector(threshold=0.9)
    return kept | {
        "fast with objects": torchfruc.PyramidFRUC("fast", **stages_passed),
        "tuned": torchfruc.PyramidFRUC(search=stages.PyramidSearch(block_size=16, smoothness=5)),
        "fading": torchfruc.PyramidFRUC(fading=stages.Fading()),
        "network": torchfruc.NetworkMethod(kept["blend"], 16),
        "function": torchfruc.get_method(cross_fade),
        "converter": torchfruc.RateConverter("paper", 2.5, scene_cuts=detector),
        "default converter": torchfruc.RateConverter(replace_repeats=True),
        "looping converter": torchfruc.RateConverter("paper", 2, layout="CTHW", loop=True),
        "holding converter": torchfruc.RateConverter("paper", 2, hold_last=True),
    }


def records(clip):
    first, last = clip[:1], clip[2:3]
    corners = [frame[:, :1, :16, :16].clone() for frame in (first, last)]
    kept = {}
    for name in ("paper", "fast", "quality"):
        kept[f"{name} motion"] = torchfruc.get_method(name).estimate(first, last)
    for name in ("paper", "quality"):
        kept[f"{name} analysis"] = torchfruc.get_method(name).analyze(*corners)
    model = torchfruc.get_method("quality")
    motion = model.estimate(clip[:-1], clip[1:])
    return kept | {
        "linked motion": model.link(motion[1:3], motion[:1], motion[3:], torch.ones(2, 2)),
        "no motion": torchfruc.get_method("blend").estimate(first, last),
        "evaluation": torchfruc.evaluate({"scene": clip}, ["blend"], first=0),
    }


def pipelines(clip):
    doubler = transforms.UpconvertFrameRate(2, method="paper")
    keys = {"video": "clip", "obs.action": "linear"}
    sample = clip[:2, :1].clone(), 7
    return {
        "doubler": doubler,
        "doubler with keys": transforms.UpconvertFrameRate(2, method="paper", keys=keys),
        "random speed": transforms.RandomSpeed(4, speed=(0.5, 1), method="paper"),
        "resampler": transforms.UniformTemporalResample(
            7, method="paper", annotations="interpolate"
        ),
        "blur": transforms.RandomMotionBlur(0.5, gamma=2, method="paper"),
        "per frame": (transforms.PerFrame([0.0, 0.5]), transforms.PerFrame([7, 9], "nearest")),
        "dataset": datasets.TransformedDataset([sample], doubler, seed=1),
        "iterable": datasets.TransformedIterable([sample], doubler),
        "video clips": video_clips(clip, doubler),
        "video clips at 50 fps": video_clips(clip, None, fps=50, method="paper"),
        "video clips that skip": video_clips(clip, None, on_error="skip"),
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
    exported = torch.export.export(module, inputs, dynamic_shapes=sizes)
    exported.example_inputs = None
    for node in exported.graph.nodes:
        node.meta.pop("stack_trace", None)
        node.meta.pop("from_node", None)
    torch.export.save(exported, file := io.BytesIO())
    return file.getvalue()


def programs(clip):
    modules, floats = methods(), clip / 255
    pair = floats[:1], floats[2:3]
    made = {name: program(modules[name], *pair) for name in [*torchfruc.list_methods(), "fading"]}
    for name in ("paper", "fast", "quality"):
        length = [{0: torch.export.Dim("t", min=3)}]
        made[f"{name} clip"] = program(torchfruc.RateConverter(name), floats, sizes=length)
    with_alpha = torch.cat([floats, floats[:, :1]], dim=1)
    return made | {
        "detecting": program(Detecting(), *pair),
        "timed": program(modules["quality"], *pair, torch.tensor([0.5], requires_grad=True)),
        "alpha clip": program(torchfruc.RateConverter("paper", alpha=True), with_alpha),
    }


def main():
    FOLDER.mkdir()
    clip = scene()
    with zipfile.ZipFile(FOLDER / "files.zip", "w", zipfile.ZIP_LZMA) as archive:
        for name, value in ({"clip": clip} | methods() | records(clip) | pipelines(clip)).items():
            archive.writestr(f"{name}.pickle", pickle.dumps(value))
        for name, data in programs(clip).items():
            archive.writestr(f"{name}.pt2", data)
    results = {
        "torch": torch.__version__.partition("+")[0],
        "scores": score_keys(clip),
        "paper": paper_digests(clip),
    }
    (FOLDER / "results.json").write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
