import pytest
import torch

from torchfruc._kernels.cpu.runtime.arrays import as_array, as_clip, as_tensor, pixels

CLIP = torch.arange(4 * 3 * 5 * 6, dtype=torch.int16).view(4, 3, 5, 6)
VIEWS = {
    "contiguous": CLIP,
    "cropped": CLIP[:, :2, 1:4, 2:],
    "transposed": CLIP.mT,
    "every second": CLIP[::2],
    "one column": CLIP[..., 3:4],
}


@pytest.mark.parametrize("name", VIEWS)
def test_an_array_shows_the_tensors_values(name):
    view = VIEWS[name]
    assert as_array(view).tolist() == pixels(view).tolist() == view.tolist()
    assert pixels(view).strides[-1] == view.itemsize


@pytest.mark.parametrize("name", ["contiguous", "cropped", "transposed"])
def test_consecutive_pairs_are_seen_as_one_clip(name):
    view = VIEWS[name]
    clip = as_clip(as_array(view[:-1]), as_array(view[1:]))
    assert clip.tolist() == view.tolist() and as_tensor(clip).equal(view)


def test_other_pairs_are_not():
    assert as_clip(as_array(CLIP[:2]), as_array(CLIP[2:])) is None
    assert as_clip(as_array(CLIP[1:]), as_array(CLIP[:-1])) is None
    assert as_clip(as_array(CLIP[:-1]), as_array(CLIP[1:].clone())) is None
