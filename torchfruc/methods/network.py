"""Learned interpolators as methods."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchfruc._dispatch.tracking import clamped
from torchfruc._utils.limits import MAX_SIDE, check_integer
from torchfruc.methods.adapters.wrappers import call_module, times_for
from torchfruc.methods.base import Interpolator
from torchfruc.ops.checks import Time, check_pair
from torchfruc.ops.frames import as_float, round_to_source, value_range, working_dtype


class NetworkMethod(Interpolator):
    """Use a network that expects float RGB in [0, 1] as a method for any frames, clips and files.

    It is called as `network(frame0, frame1, t)`, with (N, 3, H, W) frames in the dtype of its
    weights and t shaped (N,), and returns the frames between. These are clamped to [0, 1], cropped,
    and put back on the scale and in the dtype of the sources.

    White is 255 for uint8, and 255, 1023, 4095 or 65535 for uint16: the least that holds the pair.
    Floats outside [0, 1] are scaled into it. A grey picture, and each channel after the first
    three, passes through the network as a grey RGB picture of its own.

    Args:
        network: The network to call. It stays in the mode that it is in, so call `.eval()` for
            inference.
        multiple: The frames' last rows and columns are repeated until this divides both sides.

    Example:
        >>> class Fade(nn.Module):
        ...     def forward(self, frame0, frame1, t):
        ...         return frame0.lerp(frame1, t.view(-1, 1, 1, 1))
        >>> dark = torch.zeros(1, 5, 7, dtype=torch.uint8)
        >>> NetworkMethod(Fade())(dark, dark + 100, 0.25).unique()
        tensor([25], dtype=torch.uint8)
    """

    needs_rgb = True

    def __init__(self, network: nn.Module, multiple: int = 32) -> None:
        super().__init__()
        if not isinstance(network, nn.Module):
            raise TypeError(
                f"network must be an nn.Module called as (frame0, frame1, t), got {network!r}."
            )
        self.network = network
        self.multiple = check_integer("multiple", multiple, 1, MAX_SIDE)

    def extra_repr(self) -> str:
        return f"multiple={self.multiple}"

    def render(self, frame0: Tensor, frame1: Tensor, motion: Any, t: Time = 0.5) -> Tensor:
        check_pair(frame0, frame1)
        t = times_for(t, frame0)
        channels = frame0.shape[1]
        # The first three channels are one RGB picture, and any other is a grey one.
        sizes = [3] + [1] * (channels - 3) if channels >= 3 else [1] * channels
        pairs = zip(frame0.split(sizes, 1), frame1.split(sizes, 1), strict=True)
        pictures = [self._run_network(first, second, t) for first, second in pairs]
        return round_to_source(torch.cat(pictures, 1), frame0, frame1, t)

    def _run_network(self, frame0: Tensor, frame1: Tensor, t: Tensor) -> Tensor:
        """Return one new grey or RGB picture, as unrounded floats on the sources' scale."""
        _, channels, height, width = frame0.shape
        black, white = _black_and_white(frame0.detach(), frame1.detach())
        weights = [weight for weight in self.network.parameters() if weight.is_floating_point()]
        dtype = weights[0].dtype if weights else working_dtype(frame0)
        margins = 0, -width % self.multiple, 0, -height % self.multiple

        def as_input(frame: Tensor) -> Tensor:
            scaled = (as_float(frame) - black) / (white - black)
            padded = F.pad(scaled, margins, mode="replicate")
            return padded.to(dtype).repeat(1, 3 // channels, 1, 1)

        frame = call_module(self.network, as_input(frame0), as_input(frame1), t.to(dtype))
        frame = frame[..., :height, :width]
        if channels == 1:
            frame = frame.mean(1, keepdim=True)
        return clamped(frame, 0, 1) * (white - black) + black


def _black_and_white(frame0: Tensor, frame1: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values that become 0 and 1 in each pair, both (N, 1, 1, 1)."""
    lowest, highest = value_range(frame0, frame1)
    black = lowest.amin(1, keepdim=True)
    white = highest.amax(1, keepdim=True)
    if frame0.dtype == torch.uint16:  # which may hold 8, 10, 12 or 16 bits
        for below, full in ((255, 1023), (1023, 4095), (4095, 65535)):
            white = torch.where((white > below) & (white < full), full, white)
    return black, white
