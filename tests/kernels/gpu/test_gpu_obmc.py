"""The twins of `obmc_tiles` and its adjoint, on made-up scenes that meet each rule."""

import pytest
import torch
from inputs import DEPTHS, on_torch_ops
from tiles import tiles_scene as scene

from torchfruc._kernels.gpu.runtime import launching

FLOATS = [dtype for dtype in DEPTHS if dtype.is_floating_point]


def paint(given, device):
    return torch.ops.torchfruc.obmc_tiles(*on(device, given))


def pull(given, device):
    grad = torch.randn(given.frame0.shape).to(device, given.frame0.dtype)
    return torch.ops.torchfruc.obmc_tiles_adjoint(grad, *on(device, given))


def on(device, given):
    return (x.to(device) if torch.is_tensor(x) else x for x in given)


def without(given, *names):
    """The scene as `weighted_obmc` passes it when these are missing."""
    missing = {
        "static": torch.zeros_like(given.static),
        "fade": given.fade[:, :0],
        "objects": given.objects[:, :0],
        "picture": given.picture[:1].expand(4, 4),
        "relit": given.relit[:1].expand(4),
        "earlier": given.offsets[:, :2],
        "later": given.offsets[:, :2],
        "scales": given.scales[3:].expand(4, 2),
    }
    return given._replace(**{name: missing[name] for name in names or missing})


@pytest.mark.parametrize("block", [8, 16])
@pytest.mark.parametrize(
    "name", ["static", "fade", "objects", "picture", "relit", "earlier", "later", "scales"]
)
def test_each_input_matters_in_the_scene(name, block):
    given = scene(block=block)
    with on_torch_ops():
        assert (paint(given, "cpu") - paint(without(given, name), "cpu")).abs().max() > 0.01


@pytest.mark.parametrize("block", [8, 16])
def test_every_rule(gpu, checked, block):
    given = scene((43, 59), block, channels=1)
    paint(given, gpu), pull(given, gpu)
    assert checked == {"obmc_tiles", "obmc_tiles_adjoint"}


def test_with_nothing_but_paths(gpu, checked):
    given = without(scene(block=16, channels=3))
    paint(given, gpu), pull(given, gpu)


@pytest.mark.parametrize("dtype", DEPTHS, ids=str)
def test_each_depth_and_subsampling(gpu, checked, dtype):
    given = scene((21, 37), 16, dtype, DEPTHS[dtype], channels=5)
    given = given._replace(frame1=given.frame1.contiguous(memory_format=torch.channels_last))
    paint(given, gpu)
    if dtype in FLOATS:
        pull(given, gpu)


@pytest.mark.parametrize("size", [(1, 1), (7, 5), (3, 50), (49, 2), (16, 32)], ids=str)
def test_odd_sizes(gpu, checked, size):
    given = scene(size, channels=1)
    paint(given, gpu), pull(given, gpu)


def test_tiles_one_at_a_time_as_on_a_gpu(gpu, checked, monkeypatch):
    monkeypatch.setattr(launching, "widening", 1)
    given = scene((12, 19), channels=1)
    paint(given, gpu), pull(given, gpu)


def test_the_sources_come_back_at_both_ends_of_time(gpu, checked):
    given = scene(block=16, channels=1)._replace(t=torch.tensor([0.0, 1, 1, 0]))
    frames, grads = paint(given, gpu).cpu(), pull(given, gpu)
    assert frames[0].equal(given.frame0[0]) and frames[1].equal(given.frame1[1])
    assert not grads[1][0].any() and not grads[0][1].any()


def test_clipped_overshoot_pulls_on_the_extremes(gpu, checked):
    """Values beyond [0, 1] widen the range that overshoot is clipped to, and get its gradient."""
    given = without(scene(block=16, channels=1), "fade", "static")
    a, b = ((frames > 0.3) * 3.0 - 1 for frames in (given.frame0, given.frame1))
    given = given._replace(frame0=a, frame1=b)
    frames = paint(given, gpu)
    assert (frames == 2).any() and (frames == -1).any()
    pull(given, gpu)


def test_wild_vectors_and_values(gpu, checked):
    given = scene(channels=1)
    wild = torch.tensor([torch.nan, torch.inf, -1e9, 5000.0])
    for field in (given.offsets, given.weights, given.earlier, given.later):
        spoilt = torch.rand(field.shape) < 0.1
        field[spoilt] = wild[torch.randint(4, (int(spoilt.sum()),))]
    given.frame0[0, 0, 4, 5], given.frame1[1, 0, 17, 20] = torch.nan, torch.inf
    given.frame0[3, 0, 3:9, 5:9] = torch.nan
    given.scales[0] = torch.tensor([2**31 - 1, -5])
    given.picture[2] = torch.tensor([99, -5, 2**31 - 1, -(2**31)])
    frames = paint(given, gpu)
    assert frames[0].isnan().any() and frames[2].isfinite().all()
    pull(given, gpu)
