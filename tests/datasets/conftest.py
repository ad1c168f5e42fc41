import importlib.util
from fractions import Fraction

import pytest


@pytest.fixture
def write_video(tmp_path):
    """Encode a uint8 RGB clip. Gives the path, and the clip as plain PyAV decodes it in order."""
    if importlib.util.find_spec("av") is None:
        pytest.skip("needs the video extra")
    import av
    import numpy as np
    import torch

    accurate = 0x4 | 0x40000 | 0x2000  # bicubic, accurate_rnd and full_chroma_int, on any PyAV

    def write(name, clip, codec="libx264", *, rate=25, stamps=None, pix_fmt="yuv420p", **options):
        path = tmp_path / name
        if codec == "libx264":  # groups of 8 frames, with B-frames
            options = {"x264-params": "keyint=8:bframes=3:b-adapt=0:scenecut=0", **options}
        with av.open(path, "w") as output:
            stream = output.add_stream(codec, Fraction(rate), options, pix_fmt=pix_fmt)
            stream.height, stream.width = clip.shape[-2:]
            for stamp, pixels in zip(stamps or range(len(clip)), clip, strict=True):
                frame = av.VideoFrame.from_ndarray(pixels.permute(1, 2, 0).numpy(), "rgb24")
                frame.pts = stamp
                output.mux(stream.encode(frame))
            output.mux(stream.encode(None))
        with av.open(path) as source:
            frames = [
                frame.to_ndarray(format="gbrp", interpolation=accurate)
                for frame in source.decode(video=0)
            ]
        return path, torch.from_numpy(np.stack(frames)).movedim(-1, 1)

    return write
