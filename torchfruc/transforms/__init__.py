"""torchvision v2 transforms that change the frame rate, the speed or the exposure of clips.

A sample is a clip, or any nesting of tuples, lists, mappings and dataclasses that holds one. `keys`
gives its timed entries their roles, and all others stay as they are. Without `keys`, the roles are
guessed from types and shapes, with a warning where there is doubt.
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
