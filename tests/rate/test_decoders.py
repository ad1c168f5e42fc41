"""torchcodec's `VideoDecoder` as a clip."""

import subprocess

import pytest
import torch

import torchfruc


@pytest.fixture(scope="module")
def decode(tmp_path_factory):
    decoders = pytest.importorskip("torchcodec.decoders")
    path = tmp_path_factory.mktemp("video") / "clip.mp4"
    source = ["-f", "lavfi", "-i", "testsrc2=size=96x64:rate=25:duration=2"]
    subprocess.run(["ffmpeg", "-v", "error", *source, "-pix_fmt", "yuv420p", path], check=True)
    return lambda **options: decoders.VideoDecoder(path, **options)


def test_only_the_frames_that_are_needed_are_decoded(decode):
    decoder, asked = decode(), []
    get_frames_at = decoder.get_frames_at
    decoder.get_frames_at = lambda numbers: asked.append(numbers) or get_frames_at(numbers)
    frames = torchfruc.resample(decoder, [40, 20.5])
    assert asked == [[19, 20, 21, 22, 40]]
    assert frames.equal(torchfruc.resample(decode()[:], [40, 20.5]))


def test_a_whole_decoder_and_its_options(decode):
    expected = torchfruc.upconvert(decode()[:], 1.5, method="blend")
    assert torchfruc.upconvert(decode(), 1.5, method="blend").equal(expected)
    last = decode(dimension_order="NHWC")
    frames = torchfruc.upconvert(last, 1.5, method="blend", layout="THWC")
    assert frames.equal(expected.movedim(1, -1))
    with pytest.raises(ValueError, match="layout"):
        torchfruc.resample(last, [0.5])


def test_a_decoder_that_resizes(decode):
    from torchcodec.transforms import Resize

    frames = torchfruc.resample(decode(transforms=[Resize((32, 48))]), [3.5])
    assert frames.shape == (1, 3, 32, 48) and frames.dtype == torch.uint8
