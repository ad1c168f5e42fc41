"""No stage may spoil ordinary footage, and no direction is favoured."""

from itertools import islice

import av
import pytest
import torch
from pictures import luma_of
from torch.nn import functional as F
from varied import edge_ratio

from torchfruc import get_method, ops, upconvert
from torchfruc.evaluation import psnr

pytestmark = [
    pytest.mark.parametrize("name", ["fast", "quality"]),
    pytest.mark.usefixtures("kernels"),
]

SHOTS = ["cups", "dog", "highway", "juggle", "person_indoor", "rollercoaster", "taxi", "ultrasound"]


def read(path):
    with av.open(path) as video:
        frames = [f.to_ndarray(format="rgb24") for f in islice(video.decode(video=0), 17)]
    clip = torch.stack([torch.from_numpy(frame) for frame in frames]).permute(0, 3, 1, 2)
    return clip[: len(clip) - 1 + len(clip) % 2].contiguous()


def at_224(clip):
    size = [round(side * 224 / min(clip.shape[2:])) for side in clip.shape[2:]]
    return F.interpolate(clip.float(), size, mode="bilinear").round().byte()


@pytest.fixture(scope="module")
def shots(clips):
    """Some varied clips, and Mobile, whose detail is as sharp as text."""
    paths = [*(clips / f"varied/{name}.mp4" for name in SHOTS), clips / "paper/mobile_cif.mp4"]
    return {path.stem: read(path) for path in paths}


def scores(clip, method):
    return psnr(upconvert(clip[::2], method=method, scene_cuts=False)[1::2], clip[1::2])


class Instead(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *args):
        return self.function(*args)


def without_detectors(name):
    model = get_method(name)
    model.guide, model.bars = Instead(ops.luma), Instead(lambda *_: None)
    model.light = Instead(lambda a, b: (a, b, None))
    model.static_mask = Instead(lambda a, *_: torch.zeros_like(a, dtype=torch.bool))
    model.object_search = model.overlays = None
    return model


def test_the_detectors_do_no_harm(shots, name):
    plain = without_detectors(name)
    gains = torch.cat([scores(x, name) - scores(x, plain) for x in map(at_224, shots.values())])
    assert gains.min() > -1 and gains.mean() > -0.05


@pytest.mark.parametrize("shot", ["mobile_cif", "rollercoaster", "ultrasound"])
def test_a_clip_scores_alike_transposed_mirrored_and_reversed(shots, name, shot):
    clip = shots[shot]
    own, *others = (scores(x, name).mean() for x in (clip, clip.mT, clip.flip(3), clip.flip(0)))
    assert max(abs(other - own) for other in others) < 0.4


def test_tiles_do_not_show_where_motion_is_confused(shots, name):
    assert edge_ratio([shots["taxi"]], name) < 2


def test_a_pole_is_not_taken_for_an_object_that_jumps_to_the_next(clips, name):
    first, truth, last = luma_of(clips / "paper/news_cif.mp4", 25)[16::4, None]
    own, plain = (psnr(m(first, last), truth) for m in (get_method(name), without_detectors(name)))
    assert own > plain - 0.5
