"""How a call's new frames are grouped, and that the grouping changes none of them."""

import pytest
import torch
from pictures import steady
from torch.overrides import TorchFunctionMode

import torchfruc
from torchfruc.rate import batches


class Counting(torchfruc.Interpolator):
    renders = 0

    def render(self, frame0, frame1, motion, t=0.5):
        self.renders += 1
        return frame0.clone()


class Uploads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), options=None):
        result = function(*args, **(options or {}))
        if function in (torch.tensor, torch.as_tensor, torch.Tensor.to) and result.is_meta:
            self.count += not (torch.is_tensor(args[0]) and args[0].is_meta)
        return result


@pytest.mark.parametrize("count", [2, 32])
def test_any_times_take_one_render_and_a_few_uploads_on_an_accelerator(count):
    clips, method = torch.empty(count, 32, 3, 32, 32, device="meta"), Counting()
    times = torch.rand(count, 16).mul(4 * 31).round() / 4
    with Uploads() as uploads:
        torchfruc.resample(clips, times, method=method, scene_cuts=False, max_memory=1 << 36)
    assert method.renders == 1 and uploads.count <= 8


def test_small_frames_are_rendered_together_and_large_ones_from_views():
    for side, renders in ((32, 1), (512, 3)):
        method = Counting()
        torchfruc.upconvert(torch.zeros(3, 1, side, side), 4, method=method, scene_cuts=False)
        assert method.renders == renders


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32])
@pytest.mark.parametrize("name", ["paper", "quality"])
def test_views_and_copies_give_the_same_frames(monkeypatch, name, dtype):
    clips = torch.stack([steady(9, 2, 1, channels=3), steady(9, -3, 0, channels=3)]).to(dtype)
    times = [[7.3, 0.2, 0.9, 4, 1.5, 0.2], [3.1, 8, 3.7, 5.5, 2.25, 6.9]]
    results = []
    for threshold in (1, 1 << 40):
        monkeypatch.setattr(batches, "_PIXELS_PER_RENDER_ON_CPU", threshold)
        results.append(torchfruc.resample(clips, times, method=name))
    assert results[0].equal(results[1])
    assert results[1][1, 2].equal(torchfruc.resample(clips[1], [3.7], method=name)[0])
