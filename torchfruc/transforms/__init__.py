"""torchvision v2 transforms that change the frame rate, the speed or the exposure of clips.

A sample is a clip, or any nesting of tuples, lists, mappings and dataclasses that holds one. Typed
entries, such as a `Mask` or a `PerFrame`, follow the clip. `keys` gives other timed entries their
roles. Without `keys`, an entry that could be timed, and whose role is not plain, is an error.
"""

from torchfruc.transforms.blurring import RandomMotionBlur
from torchfruc.transforms.retiming import RandomSpeed, UniformTemporalResample, UpconvertFrameRate
from torchfruc.transforms.values import PerFrame

__all__ = [
    "PerFrame",
    "RandomMotionBlur",
    "RandomSpeed",
    "UniformTemporalResample",
    "UpconvertFrameRate",
]
