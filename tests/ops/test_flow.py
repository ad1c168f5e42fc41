"""Warping, occlusions and dense paths, on a square that moves over a still ground."""

import pytest
import torch
import torch.nn.functional as F

import torchfruc


def texture(height, width):
    return F.interpolate(
        torch.rand(1, 3, height // 2, width // 2), (height, width), mode="bilinear"
    )


def square(left=37, step=6):
    """Two frames, and where the square is in each."""
    ground, patch, frames, places = texture(96, 128), texture(40, 40), [], []
    for x in (left, left + step):
        frames.append(ground.clone())
        places.append(torch.zeros(1, 1, 96, 128, dtype=torch.bool))
        frames[-1][..., 27:67, x : x + 40], places[-1][..., 27:67, x : x + 40] = patch, True
    return frames, places


def overlap(a, b):
    return float((a & b).sum() / (a | b).sum())


@pytest.mark.parametrize(
    "dtype", [torch.float16, torch.uint8, torch.uint16, torch.int64, torch.bool]
)
def test_whole_pixels_are_moved_exactly(dtype):
    x = torch.randint(2 if dtype == torch.bool else 200, (2, 3, 5, 7)).to(dtype)
    flow = torch.tensor([2.0, -1]).view(1, 2, 1, 1).expand(2, 2, 5, 7)
    expected = F.pad(x.float(), (0, 2, 1, 0), mode="replicate")[..., :5, 2:]
    assert torchfruc.warp(x, flow).dtype == dtype
    assert torchfruc.warp(x, flow).float().equal(expected)


def test_whole_pixels_are_exact_on_a_wide_frame():
    """Normalised coordinates, as `grid_sample` takes them, would be off by about 2e-4 here."""
    x, flow = torch.rand(1, 1, 2, 3840), torch.zeros(1, 2, 2, 3840)
    flow[:, 0] = 3
    assert torchfruc.warp(x, flow)[..., :-3].equal(x[..., 3:])


def test_the_forward_mode_derivative_in_the_flow_is_the_slope():
    ramp, flow = 3 * torch.arange(6.0).view(1, 1, 1, 6), torch.zeros(1, 2, 1, 6)
    _, slope = torch.func.jvp(lambda f: torchfruc.warp(ramp, f), (flow,), (torch.ones_like(flow),))
    assert slope.flatten()[1:-1].tolist() == [3, 3, 3, 3]


def test_values_and_gradients_are_those_of_grid_sample():
    x, flow = torch.rand(2, 3, 6, 9).double(), 4 * torch.randn(2, 2, 6, 9).double()
    x.requires_grad_(), flow.requires_grad_()
    rows, columns = torch.meshgrid(torch.arange(6), torch.arange(9), indexing="ij")
    grid = torch.stack([(flow[:, 0] + columns) / 4 - 1, (flow[:, 1] + rows) / 2.5 - 1], -1)
    results = torchfruc.warp(x, flow), F.grid_sample(x, grid, "bilinear", "border", True)
    ours, theirs = ((y, *torch.autograd.grad(y.square().sum(), (x, flow))) for y in results)
    torch.testing.assert_close(ours, theirs)


def test_a_missing_value_stays_where_it_is():
    x = torch.tensor([1, torch.nan, 3, torch.inf, 5]).view(1, 1, 1, 5)
    torch.testing.assert_close(torchfruc.warp(x, torch.zeros(1, 2, 1, 5)), x, equal_nan=True)


def test_a_wrong_flow_is_refused():
    with pytest.raises(ValueError, match=r"\(N, 2, H, W\)"):
        torchfruc.warp(torch.zeros(1, 3, 4, 4), torch.zeros(1, 4, 4, 2))
    with pytest.raises(ValueError, match="mode"):
        torchfruc.warp(torch.zeros(1, 1, 4, 4).long(), torch.zeros(1, 2, 4, 4), mode="bilinear")


@pytest.mark.parametrize("name", ["quality", "fast"])
def test_occlusions_are_the_strips_before_and_behind(name):
    (a, b), (first, second) = square()
    covered, uncovered = torchfruc.get_method(name).estimate(a, b).occlusions()
    assert overlap(covered, second & ~first) > 0.85 and overlap(uncovered, first & ~second) > 0.85


def test_the_papers_occlusions_are_whole_blocks():
    (a, b), (first, second) = square(left=40, step=8)
    covered, _ = torchfruc.get_method("paper").estimate(a, b).occlusions()
    assert covered[..., 32:64, 80:88].float().mean() > 0.9
    assert not covered[..., 32:64, 48:72].any() and covered[~(first | second)].float().mean() < 0.05


def test_a_pan_hides_only_what_leaves_the_frame():
    ground = texture(64, 104)
    leaving, entering = (
        torchfruc.PyramidFRUC().estimate(ground[..., 5:101], ground[..., :96]).occlusions()
    )
    assert leaving[..., -5:].all() and leaving[..., :-5].float().mean() < 0.01
    assert entering[..., :5].all() and entering[..., 5:].float().mean() < 0.01


def test_flows_lead_to_both_frames():
    (a, b), _ = square()
    analysis = torchfruc.PyramidFRUC().analyze(a, b, 1 / 3)
    flow, inner = analysis.paths.to_flow(), (..., slice(42, 52), slice(54, 64))
    assert flow.shape == (1, 4, 96, 128) and not flow[..., :8, :].any()
    torch.testing.assert_close(flow[0, :, 47, 59], torch.tensor([-2.0, 0, 4, 0]), atol=0.05, rtol=0)
    assert torchfruc.warp(b, analysis.forward.to_flow())[inner].allclose(a[inner], atol=1e-5)
