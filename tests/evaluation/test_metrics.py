import math

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from torchfruc.evaluation import mean_absolute_error, psnr, ssim


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("size", [(11, 11), (37, 90)])
@pytest.mark.parametrize(
    ("dtype", "peak"), [(torch.uint8, 255), (torch.uint16, 1023), (torch.float32, 1)]
)
def test_scores_match_scikit_image(scene, channels, size, dtype, peak):
    a, b = (scene[:2, :channels, : size[0], : size[1]] / 255 * peak).to(dtype)
    x, y = a.double().numpy(), b.double().numpy()
    similarity = structural_similarity(
        x, y, data_range=peak, channel_axis=0, gaussian_weights=True, use_sample_covariance=False
    )
    assert ssim(a, b, peak=peak) == pytest.approx(similarity, abs=5e-5)
    ratio = peak_signal_noise_ratio(x, y, data_range=peak)
    assert psnr(a, b, peak=peak) == pytest.approx(ratio, abs=1e-3)
    error = abs(x - y).mean() * 255 / peak
    assert mean_absolute_error(a, b, peak=peak) == pytest.approx(error, rel=1e-4)


@pytest.mark.parametrize("metric", [psnr, ssim, mean_absolute_error])
def test_each_frame_is_scored_alone_on_its_dtypes_scale(scene, metric, device):
    a, b = scene.to(device).view(2, 2, 3, *scene.shape[1:])
    scores = metric(a, b)
    assert scores.shape == (2, 3)
    assert scores[1, 2] == metric(a[1, 2], b[1, 2])
    torch.testing.assert_close(metric(a / 255, b / 255), scores)


@pytest.mark.parametrize("size", [(1, 1), (2, 30), (40, 40)])
def test_equal_frames_score_perfectly_at_any_size(size):
    frame = torch.rand(3, *size)
    assert psnr(frame, frame) == math.inf
    assert ssim(frame, frame) == 1 > ssim(frame, frame / 2)


def test_mismatches_are_refused(scene):
    with pytest.raises(ValueError, match="same shape"):
        psnr(scene, scene[0])
    with pytest.raises(TypeError, match="same dtype"):
        ssim(scene / 255, scene)
    with pytest.raises(ValueError, match="white"):
        psnr(scene, scene, peak=0)


def test_volume_ssim_is_that_of_a_three_dimensional_window():
    a = torch.rand(3, 14, 17, dtype=torch.float64)
    b = a * 0.8 + 0.1 * torch.rand_like(a)
    taps = torch.exp(-((torch.arange(-5.0, 6) / 1.5) ** 2) / 2).double()
    window = torch.einsum("i,j,k->ijk", taps, taps, taps) / taps.sum() ** 3

    def mean(x):
        return torch.conv3d(torch.nn.ReplicationPad3d(5)(x[None]), window[None, None])

    x, y = mean(a), mean(b)
    light = (2 * x * y + 0.01**2) / (x * x + y * y + 0.01**2)
    shape = (2 * (mean(a * b) - x * y) + 0.03**2) / (mean(a * a + b * b) - x * x - y * y + 0.03**2)
    assert ssim(a, b, volume=True).item() == pytest.approx((light * shape).mean().item(), abs=1e-5)


@pytest.mark.parametrize("metric", [psnr, ssim, mean_absolute_error])
@pytest.mark.parametrize(
    ("rescale", "peak"),
    [
        (lambda x: x.float(), 255),
        (lambda x: x / 127.5 - 1, (-1, 1)),
        (lambda x: (x.int() * 257).to(torch.uint16), 65535),
    ],
)
def test_other_scales_need_a_peak(scene, metric, rescale, peak):
    a, b = rescale(scene[:2])
    with pytest.raises(ValueError, match="peak="):
        metric(a, b)
    torch.testing.assert_close(metric(a, b, peak=peak), metric(scene[0], scene[1]))


def test_only_ssim_needs_to_know_black(scene):
    a, b = scene[:2] / 127.5 - 1
    torch.testing.assert_close(psnr(a, b, peak=2), psnr(scene[0], scene[1]))
    with pytest.raises(ValueError, match=r"peak=\(-1, 1\)"):
        ssim(a, b, peak=2)


def test_frames_may_overshoot_but_not_be_on_another_scale(scene):
    truth = scene[0] / 255
    assert psnr(truth + torch.randn_like(truth), truth) == pytest.approx(0, abs=0.2)
    with pytest.raises(ValueError, match="larger scale"):
        psnr(scene[0].float(), truth)


def test_a_frame_with_nan_leaves_the_others_scores(scene):
    truth = scene[:2] / 255
    truth[0, 0, 0, :2] = torch.tensor([math.nan, math.inf])
    assert psnr(scene[2:4] / 255, truth)[1] == pytest.approx(psnr(scene[3], scene[1]))
