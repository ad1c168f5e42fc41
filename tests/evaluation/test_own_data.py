"""A user's modules, data sets and scales."""

import pytest
import torch
from PIL import Image
from torch import nn
from torch.utils.data import DataLoader, IterableDataset, Subset, TensorDataset

from torchfruc import interpolate
from torchfruc.evaluation import evaluate, psnr
from torchfruc.methods import NetworkMethod

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def psnrs(source, method="blend", **options):
    (scores,) = evaluate(source, method, **options).clips[0].scores.values()
    return [score.psnr for score in scores]


def dataset(samples):
    return Subset(samples, range(len(samples)))


def last(frame):
    return frame.movedim(-3, -1).numpy()


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.frozen, self.drop = nn.BatchNorm2d(3), nn.BatchNorm2d(3), nn.Dropout()

    def forward(self, frame0, frame1, t):
        return self.drop(self.frozen(self.norm((frame0 + frame1) / 2)))


@pytest.mark.parametrize("wrap", [lambda network: network, NetworkMethod])
def test_modules_run_in_eval_mode_and_are_put_back(scene, wrap):
    network = Noisy()
    network.frozen.eval()
    assert psnrs(scene / 255, wrap(network)) == pytest.approx(psnrs(scene / 255), abs=0.01)
    with pytest.raises(ValueError, match="too short"):
        evaluate(scene[:2] / 255, wrap(network))
    assert [part.training for part in network.modules()] == [True, True, False, True]
    assert not network.norm.running_mean.any()


def test_a_network_scores_files_as_the_method_that_it_imitates(scene, write_y4m, write_images):
    write_images("triplet", scene[:3])
    for source in ("triplet", write_y4m("clip.y4m", scene[:, :1])):
        assert psnrs(source, NetworkMethod(Noisy())) == pytest.approx(psnrs(source), abs=0.1)


SAMPLES = {
    "tensor": lambda x: x,
    "tuple": tuple,
    "with paths": lambda x: (list(x), ["a.png", "b.png", "c.png"]),
    "with flow and time": lambda x: (*x, torch.zeros(4, 72, 96), torch.full((1, 1, 1), 0.5)),
    "inputs and truth": lambda x: ([x[0], x[2]], x[1]),
    "named": lambda x: {"img0": x[0], "img1": x[2], "gt": x[1], "index": 3},
    "labelled": lambda x: {"frames": x, "label": 3},
    "images": lambda x: [Image.fromarray(frame) for frame in last(x)],
}


@pytest.mark.parametrize("form", SAMPLES)
def test_any_dataset_of_triplets(scene, form):
    samples = [SAMPLES[form](scene[n : n + 3]) for n in range(3)]
    middles = interpolate(scene[:3], scene[2:5], method="blend")
    assert psnrs(dataset(samples)) == psnr(middles, scene[1:4]).tolist()


def test_streams_and_septuplets(scene):
    class Stream(IterableDataset):
        def __init__(self, items):
            self.items = iter(items)

        def __iter__(self):
            return self.items

    triplets = TensorDataset(scene[:2], scene[1:3], scene[2:4])
    assert psnrs(Stream(triplets)) == psnrs(triplets)
    assert len(evaluate(Stream([scene[:5], scene[5:]]), "blend").clips) == 2
    expected = psnrs(scene[:7], "quality", first=0)[1:2]
    assert psnrs(dataset([scene[:7]]), "quality") == expected
    assert psnrs(dataset([(scene[:7:2], [scene[3]])]), "quality") == expected


def test_what_is_no_dataset_of_triplets(scene):
    with pytest.raises(ValueError, match=r"Sample 1 must hold three frames.*\(3, 72, 96\)"):
        evaluate(dataset([scene[:3], scene[:2]]), "blend")
    with pytest.raises(ValueError, match="is empty"):
        evaluate(dataset([]), "blend")
    with pytest.raises(TypeError, match=r"\.dataset"):
        evaluate(DataLoader(TensorDataset(scene, scene, scene)), "blend")


@pytest.mark.parametrize(
    ("rescale", "peak"),
    [
        (lambda x: x.float(), 255),
        (lambda x: x / 127.5 - 1, (-1, 1)),
        (lambda x: x * 4.0, 1020),
        (lambda x: (x.int() * 4).to(torch.uint16), 1020),
        (lambda x: (x.int() * 256).to(torch.uint16), 65280),
    ],
)
@pytest.mark.parametrize("hold", [lambda x: x[:3], lambda x: dataset([x[:3]])])
def test_other_scales_need_a_peak_and_then_score_the_same(scene, rescale, peak, hold):
    source = hold(rescale(scene))
    with pytest.raises(ValueError, match="peak="):
        evaluate(source, "blend")
    right = evaluate(hold(scene / 255), "blend").mean("blend")
    assert evaluate(source, "blend", peak=peak).mean("blend") == pytest.approx(right, rel=1e-4)


def test_a_peak_that_does_not_fit_is_refused(scene, write_images, write_y4m):
    write_images("triplet", scene[:3])
    for source, peak in [
        (scene, 1),
        (scene / 255, 255),
        (dataset([scene[:3] / 255]), 255),
        (scene / 127.5 - 1, 2),
        ("triplet", 1023),
        (write_y4m("clip.y4m", scene[:, :1]), 1023),
    ]:
        with pytest.raises(ValueError, match="peak="):
            evaluate(source, "blend", peak=peak)


def test_dark_and_resized_frames_are_ordinary(scene):
    resized = nn.functional.interpolate(
        (scene[:3] / 128).clamp(0, 1), scale_factor=2, mode="bicubic"
    )
    assert resized.max() > 1.05
    for clip in (scene[:3] // 32, scene[:3] / 8192, resized):
        middle = interpolate(clip[0], clip[2], method="blend")
        assert psnrs(clip) == [psnr(middle, clip[1])]
    fade_in = dataset([scene[:3] / 255, scene[:3].float()])
    assert len(psnrs(fade_in, peak=255)) == 2


def test_a_dark_first_sample_does_not_set_the_peak(scene):
    with pytest.raises(ValueError, match="peak="):
        evaluate(dataset([scene[:3] / 255, scene[:3].float()]), "blend")
