"""A result has the container, the layout and the memory format that its source had."""

import warnings

import numpy as np
import pytest
import torch
from pictures import steady
from PIL import Image

import torchfruc
from torchfruc import RateConverter, resample, upconvert, upconvert_stream
from torchfruc.transforms import UpconvertFrameRate

CLIP = steady(5, height=24, width=40, channels=3)
CHANNELS = {"TCHW": -3, "CTHW": -4, "THWC": -1}


@pytest.fixture(scope="module")
def doubled():
    return upconvert(CLIP)


def arranged(clip, layout):
    return clip.movedim(-3, CHANNELS[layout]).contiguous()


@pytest.mark.parametrize("layout", CHANNELS)
@pytest.mark.parametrize("batch", [(), (2, 1)])
def test_tensors_and_arrays_in_each_layout(doubled, layout, batch):
    clip, expected = (arranged(x.expand(*batch, *x.shape), layout) for x in (CLIP, doubled))
    out = RateConverter(layout=layout)(clip)
    assert out.equal(expected) and out.is_contiguous()
    array = upconvert(clip.numpy(), layout=layout)
    assert array.flags.c_contiguous and np.array_equal(array, expected.numpy())


def test_arrays_that_torch_cannot_share():
    array = arranged(CLIP, "THWC").numpy().astype(np.uint16)
    expected = upconvert(array, layout="THWC")
    flipped, frozen = array[..., ::-1].copy()[..., ::-1], np.broadcast_to(array, array.shape)
    for odd in (flipped, frozen, array.astype(">u2")):
        with warnings.catch_warnings(action="error"):
            out = upconvert(odd, layout="THWC")
        assert out.dtype == odd.dtype and np.array_equal(out, expected)


def test_lists_of_frames(doubled):
    out = upconvert(tuple(CLIP))
    assert type(out) is tuple and torch.stack(out).equal(doubled)
    out = resample(list(arranged(CLIP, "THWC").numpy()), [0.5], layout="THWC")
    assert type(out) is list and np.array_equal(out[0], arranged(doubled, "THWC")[1].numpy())


def test_streams_of_arrays_and_images(doubled):
    arrays, expected = (arranged(x, "THWC").numpy() for x in (CLIP, doubled))
    assert np.array_equal(list(upconvert_stream(iter(arrays), layout="HWC")), expected)
    timed = ((Image.fromarray(array), k) for k, array in enumerate(arrays))
    assert np.array_equal([image for image, _ in upconvert_stream(timed, fps=2)], expected)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "L", "LA", "CMYK", "I;16", "I", "F"])
def test_images_keep_their_mode(mode):
    images = [Image.new("L", (6, 4), level).convert(mode) for level in (10, 20, 30)]
    out = upconvert(images[::2], method="blend", scene_cuts=False)
    assert [(x.mode, x.size, x.tobytes()) for x in out] == [
        (mode, (6, 4), x.tobytes()) for x in images
    ]


def test_images_move_as_tensors_do(doubled):
    out = upconvert([Image.fromarray(x) for x in arranged(CLIP, "THWC").numpy()])
    assert np.array_equal(np.stack(out), arranged(doubled, "THWC").numpy())


@pytest.mark.parametrize(
    "double",
    [
        upconvert,
        lambda clip, **options: resample(clip, [0, 0.5], **options),
        lambda clip, **options: list(upconvert_stream(clip, **options)),
        lambda clip, **options: RateConverter(**options)(clip),
        lambda clip, **options: UpconvertFrameRate(**options)(clip),
    ],
)
def test_alpha_keeps_hidden_colour_out(double):
    colours = (200, 0, 0, 254), (0, 200, 0, 0)
    clip = torch.tensor(colours, dtype=torch.uint8).view(2, 4, 1, 1).repeat(1, 1, 4, 6)
    for alpha, expected in ((False, [100, 100, 0, 127]), (True, [200, 0, 0, 127])):
        out = double(clip, method="blend", scene_cuts=False, alpha=alpha)
        assert out[1][:, 0, 0].tolist() == expected
    images = [Image.new("RGBA", (6, 4), colour) for colour in colours]  # their mode states it
    assert double(images, method="blend", scene_cuts=False)[1].getpixel((0, 0)) == (200, 0, 0, 127)


def test_palettes_are_mixed_as_colours():
    images = [Image.new("RGB", (6, 4), (red, 0, 0)).quantize() for red in (100, 200)]
    out = upconvert(images, method="blend", scene_cuts=False)
    assert [x.getpixel((0, 0)) for x in out] == [(100, 0, 0), (150, 0, 0), (200, 0, 0)]


def test_channels_last_memory_is_kept(doubled):
    out = upconvert(CLIP.contiguous(memory_format=torch.channels_last))
    assert out.equal(doubled) and out.is_contiguous(memory_format=torch.channels_last)
    volume = arranged(CLIP[None], "CTHW").contiguous(memory_format=torch.channels_last_3d)
    out = upconvert(volume, layout="CTHW")
    assert out.equal(arranged(doubled[None], "CTHW"))
    assert out.is_contiguous(memory_format=torch.channels_last_3d)


@pytest.mark.parametrize("layout", CHANNELS)
def test_gradients_pass_and_results_can_be_changed_in_place(layout):
    clip = arranged(CLIP[:2] / 255, layout).requires_grad_()
    options = {"layout": layout, "method": "blend", "scene_cuts": False}
    upconvert(clip, **options).sum().backward()
    assert clip.grad.unique().tolist() == [1.5]
    with torch.no_grad():
        out = upconvert(clip, **options)
    out += torch.zeros_like(out, requires_grad=True)
    assert out.requires_grad


@pytest.mark.parametrize(
    "shape",
    [(3, 16, 24, 40), (1, 16, 21, 30, 52), (5, 24, 40, 2), (5, 24, 40, 6)],
    ids=["channels before time", "latents", "flow last", "six channels last"],
)
def test_a_clip_of_more_than_four_channels_must_state_its_layout(shape):
    clip = torch.zeros(shape)
    torch.compiler.reset()
    compiled = torch.compile(upconvert, backend="eager")
    for call in (upconvert, compiled, torchfruc.motion_blur, lambda x: torchfruc.resample(x, [0])):
        with pytest.raises(ValueError, match=r"Without `layout`.*CTHW.*THWC.*TCHW"):
            call(clip)
    assert upconvert(clip, layout="TCHW", method="blend").shape[-4] == 2 * shape[-4] - 1


def test_frames_of_more_than_four_channels_in_a_list_or_a_stream():
    frames = list(torch.zeros(2, 24, 40, 2))
    with pytest.raises(ValueError, match="Without `layout`"):
        upconvert(frames)
    with pytest.raises(ValueError, match="Without `layout`"):
        list(torchfruc.upconvert_stream(frames))
    assert len(list(torchfruc.upconvert_stream(frames, layout="HWC"))) == 3


@pytest.mark.parametrize(
    ("clip", "layout", "error", "message"),
    [
        (CLIP, "NCTHW", ValueError, "TCHW, CTHW, THWC"),
        (CLIP, "THWC", ValueError, "Leave the layout out"),
        (CLIP[0], "CTHW", ValueError, "unsqueeze"),
        ([], None, ValueError, "at least one frame"),
        ([CLIP, CLIP], None, TypeError, r"Got Tensor\(5, 3, 24, 40\)"),
        ([CLIP[0], CLIP[0].numpy()], None, TypeError, "only tensors or only arrays"),
        ([Image.new("L", (n, 4)) for n in (4, 5)], None, ValueError, "same shape"),
        (iter(CLIP), None, TypeError, "upconvert_stream"),
    ],
)
def test_what_does_not_fit_its_layout_is_refused(clip, layout, error, message):
    with pytest.raises(error, match=message):
        upconvert(clip, layout=layout)
