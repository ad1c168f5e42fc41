"""A user's modules, data sets and scales."""

import warnings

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
    "arrays": lambda x: tuple(last(x)),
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
    with pytest.warns(UserWarning, match="order must be"):
        evaluate(TensorDataset(scene[:4], scene[2:6], scene[1:5]), "blend")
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
        (lambda x: x / 127.5 - 1, 2),
        (lambda x: x * 4.0, 1020),
        (lambda x: (x.int() * 4).to(torch.uint16), 1020),
    ],
)
@pytest.mark.parametrize("hold", [lambda x: x[:3], lambda x: dataset([x[:3]])])
def test_a_doubtful_peak_is_never_silent(scene, rescale, peak, hold):
    source, right = hold(rescale(scene)), pytest.approx(psnrs(hold(scene / 255)), abs=0.01)
    assert psnrs(source, peak=peak) == right
    with pytest.warns(UserWarning, match="peak="):
        result = evaluate(source, "blend")
    assert "peak=" in result.to_json()
    assert ([result.mean("blend").psnr] == right) == (peak == 255)


def test_a_peak_that_does_not_fit_is_not_silent(scene, write_images):
    write_images("triplet", scene[:3])
    for source, peak in [(scene, 1), (scene / 255, 255), ("triplet", 1023)]:
        with pytest.warns(UserWarning, match="peak="):
            evaluate(source, "blend", peak=peak)
    with warnings.catch_warnings(action="error"):
        for source in (scene // 32, scene / 8192, scene / 230, (scene * 0).to(torch.uint16)):
            evaluate(source, "blend")
