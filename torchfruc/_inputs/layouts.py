"""The order of a clip's dimensions, and of its pixels in memory."""

from collections.abc import Sequence

from torch import Tensor

# Where each layout has its channels. The first of each table is the default.
FRAME_LAYOUTS = {"CHW": -3, "HWC": -1}
CLIP_LAYOUTS = {"TCHW": -3, "CTHW": -4, "THWC": -1}

USUAL_CHANNELS = (1, 3, 4)
MOST_UNSTATED_CHANNELS = 4  # a clip with more must state its layout


def channel_dim(layout: str | None, choices: dict[str, int] = CLIP_LAYOUTS) -> int:
    """Return the dimension in which `layout` has its channels, if it is among the `choices`."""
    if layout is not None and (not isinstance(layout, str) or layout not in choices):
        raise ValueError(
            f"layout must be one of {', '.join(choices)}, got {layout!r}. Any dimensions before "
            "those are a batch, and need no letter."
        )
    return -3 if layout is None else choices[layout]


def check_default_layout(shape: Sequence[int], name: str, choices: dict[str, int]) -> None:
    """Refuse frames with no stated layout, unless they plainly have their channels first."""
    if shape[-3] > MOST_UNSTATED_CHANNELS:
        default, *others = choices
        alternatives = " or ".join(f'layout="{other}"' for other in others)
        raise ValueError(
            f"Without `layout`, {name} must be ({', '.join(default)}) with 1 to "
            f"{MOST_UNSTATED_CHANNELS} channels, but it is shaped {tuple(shape)}. Pass "
            f'{alternatives} if that is its order, or layout="{default}" if it really has '
            f"{shape[-3]} channels. Grey frames need a dimension for their one channel."
        )


def check_channels_last(shape: Sequence[int], name: str) -> None:
    """Refuse (..., C, H, W) frames that a channels-last layout has turned into thin strips."""
    channels, height, width = shape[-3:]
    if height in USUAL_CHANNELS and min(channels, width) >= 8:
        raise ValueError(
            f"The layout puts the channels last, but {name} is shaped "
            f"{(*shape[:-3], height, width, channels)} and looks like (..., C, H, W). Leave the "
            "layout out."
        )


def is_interleaved(frames: Tensor) -> bool:
    """Return whether (..., C, H, W) frames are in channels-last memory."""
    return frames.shape[-3] > 1 and frames.stride(-3) == 1 and frames.stride(-1) != 1


def stored_like(frames: Tensor, source: Tensor) -> Tensor:
    """Return (..., C, H, W) `frames`, in channels-last memory if their `source` is."""
    return dense_copy(frames, -3) if is_interleaved(source) else frames


def dense_copy(tensor: Tensor, innermost: int) -> Tensor:
    """Return a copy, never a view, in which the dimension `innermost` varies fastest."""
    order = list(range(tensor.ndim))
    order.append(order.pop(innermost))
    strides = [0] * tensor.ndim
    step = 1
    for dim in reversed(order):
        strides[dim] = step
        step = step * tensor.shape[dim]
    return tensor.new_empty_strided(tensor.shape, strides).copy_(tensor)
