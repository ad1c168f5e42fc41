"""torchvision v2 transforms that change the frame rate or the speed of clips.

A sample is a clip, or any nesting of tuples, lists, mappings and dataclasses that holds one:

- Every `tv_tensors.Video` is a clip. Without one, the first tensor or array of four or more
  dimensions is, or else the first list of frames or PIL images.
- Masks, boxes and key points follow the nearest source frame, the earlier one at a tie, or move
  with `annotations="interpolate"`. They need time as their first dimension after the clip's batch
  dimensions. A single mask, box or point holds for the whole clip. Other shapes are refused.
- A list with an entry for each frame follows too, as does a tensor marked `PerFrame`.
- A plain tensor or array shaped like a picture, boxes or points for each frame is refused.
- Anything else is a label, and is left alone.
"""

from torchfruc.transforms.retiming import RandomSpeed, UniformTemporalResample, UpconvertFrameRate
from torchfruc.transforms.values import PerFrame

__all__ = ["PerFrame", "RandomSpeed", "UniformTemporalResample", "UpconvertFrameRate"]
