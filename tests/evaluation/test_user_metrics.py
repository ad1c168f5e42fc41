"""The `metrics` of `evaluate`, from the call to the table and the JSON."""

import json
import pickle

import pytest
import torch
from torch import nn

from torchfruc.evaluation import evaluate


def l1(frames, truths):
    assert frames.dtype == truths.dtype == torch.float32 and frames.ndim == 4
    assert 0 <= min(frames.min(), truths.min()) <= max(frames.max(), truths.max()) <= 1
    return (frames - truths).abs().mean(dim=(1, 2, 3))


def test_a_metric_gets_every_kind_of_source_from_0_to_1(scene, write_y4m, write_images):
    write_images("triplet", scene[:3])
    deep = (scene[:5, :1].int() * 4).to(torch.uint16)
    for source, options in [
        (scene, {"factor": 3}),
        (scene / 127.5 - 1, {"peak": (-1, 1)}),
        (write_y4m("deep.y4m", deep, bits=10), {}),
        ("triplet", {}),
        ([tuple(scene[:3].half() / 255)], {}),
    ]:
        (clip,) = evaluate(source, "blend", metrics={"l1": l1}, **options).clips
        for score in clip.scores["blend"]:
            assert 255 * score.metrics["l1"] == pytest.approx(score.mae, rel=1e-5)


def test_metrics_reach_the_means_the_table_the_json_and_a_pickle(scene):
    metrics = {"l1": l1, "psnr": lambda frames, truths: 1e-6 * l1(frames, truths)}
    result = evaluate([scene, scene[:4]], ["blend", "repeat"], factor=3, metrics=metrics)
    result = pickle.loads(pickle.dumps(result))
    blend = result.mean("blend")
    _, _, mae = blend
    assert blend.metrics == pytest.approx({"l1": mae / 255, "psnr": 1e-6 * mae / 255})
    late = result.mean("repeat", phase=2)
    assert late.metrics["l1"] == pytest.approx(late.mae / 255)

    lines = [line.split() for line in str(result).splitlines()]
    assert lines[0] == ["PSNR", "(dB)", "SSIM", "l1", "psnr"]
    assert lines[4][-4::2] == [f"{mae / 255:.4f}", f"{1e-6 * mae / 255:.3e}"]

    data = json.loads(result.to_json())
    assert data["mean"]["blend"]["metrics"] == blend.metrics
    assert data["mean"]["blend"]["psnr"] == pytest.approx(blend.psnr)
    assert data["phases"]["2/3"]["repeat"]["metrics"] == late.metrics
    each_frame = [score.metrics["l1"] for score in result.clips[0].scores["blend"]]
    assert data["clips"][0]["per_frame"]["blend"]["metrics"]["l1"] == each_frame


class Perceptual(nn.Module):
    """Like LPIPS, this has dropout and returns (N, 1, 1, 1)."""

    def __init__(self):
        super().__init__()
        self.dropout = nn.Dropout()
        self.weights = nn.Parameter(torch.ones(1, 3, 1, 1) / 3)

    def forward(self, frames, truths):
        errors = nn.functional.conv2d(self.dropout((frames - truths).abs()), self.weights)
        return errors.mean(dim=(2, 3), keepdim=True)


def test_metrics_as_people_write_them(scene):
    metrics = {
        "in place": lambda frames, truths: truths.sub_(frames).abs_().mean(dim=(1, 2, 3)),
        "network": Perceptual(),
        "batch mean": nn.L1Loss(),
        "numpy": lambda frames, truths: l1(frames, truths).numpy(),
        "list": lambda frames, truths: l1(frames, truths).tolist(),
    }
    clip = scene[:5] / 255
    for score in evaluate(clip, "blend", metrics=metrics).clips[0].scores["blend"]:
        assert score.metrics == pytest.approx(dict.fromkeys(metrics, score.mae / 255), rel=1e-5)
    assert metrics["network"].training and clip.equal(scene[:5] / 255)


@pytest.mark.parametrize(
    ("metrics", "error", "message"),
    [
        ([l1], TypeError, "must map names"),
        ({"l1": nn.L1Loss}, TypeError, "must map names"),
        ({"map": torch.sub}, ValueError, "'map' must return one value for each frame"),
        ({"none": lambda frames, truths: None}, ValueError, "it gave NoneType"),
        ({"rgb": Perceptual()}, RuntimeError, r"'rgb' was given frames shaped \(1, 1, 72, 96\)"),
    ],
)
def test_bad_metrics_are_named(scene, metrics, error, message):
    with pytest.raises(error, match=message):
        evaluate(scene[:3, :1], "blend", metrics=metrics)
