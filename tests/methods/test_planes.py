"""A video frame's luma and chroma are painted together, with the results of painting each alone."""

import pytest
import torch
import torch.nn.functional as F
from pictures import as_dtype

import torchfruc


def planes(steps, dtype, brighter):
    """Y and UV of two frames, in which a texture moves and a corner stays."""
    texture = F.interpolate(torch.rand(2, 3, 12, 16), (80, 110), mode="bicubic").clamp(0, 0.8)
    a, b = texture[..., 4:71, 2:101], texture[..., 1:68, 7:106] + brighter
    b[..., :16, :24] = a[..., :16, :24]
    frames = (as_dtype(frame, dtype) for frame in (a, b))
    return [(x[:, :1], x[:, 1:, :: steps[0], :: steps[1]].contiguous()) for x in frames]


@pytest.mark.parametrize("name", ["fast", "quality"])
@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
@pytest.mark.parametrize("steps", [(2, 2), (1, 2), (1, 4), (1, 1)])
@pytest.mark.parametrize("brighter", [0, 0.15])
def test_together_as_alone(name, dtype, steps, brighter):
    method, (starts, ends) = torchfruc.get_method(name), planes(steps, dtype, brighter)
    motion, t = method.estimate(*method.guides(starts, ends)), torch.tensor([0.3, 1])
    together = method.render_groups(starts, ends, motion, t)
    for made, a, b in zip(together, starts, ends, strict=True):
        assert torch.equal(made, method.render(a, b, motion, t))
        with torchfruc.use_backend("torch"):
            specified = method.render(a, b, motion, t)
        level = 1 if dtype == torch.uint8 else 1 / 255
        assert (made.float() - specified.float()).abs().max() <= level


def test_a_hook_sees_each_group():
    method, (starts, ends) = torchfruc.get_method("fast"), planes((2, 2), torch.uint8, 0)
    method.obmc.register_forward_hook(lambda _, args, made: made * 0 + args[0].shape[1])
    made = method.render_groups(starts, ends, method.estimate(starts[0], ends[0]), 0.5)
    assert [group.unique().tolist() for group in made] == [[1], [2]]
