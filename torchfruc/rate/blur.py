"""Motion blur: the mean of the frames that fall within each exposure."""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import torch
from torch import Tensor

from torchfruc._dispatch.copying import reshaped, runs
from torchfruc._dispatch.tracking import refuse_derivative
from torchfruc._inputs.containers import Frames, states_alpha, unpack_clip
from torchfruc._tuning.flow import SAMPLES_PER_INTERVAL
from torchfruc._utils.limits import MAX_SHUTTER, check_number
from torchfruc._utils.tables import plan_table
from torchfruc.methods.memory import DEFAULT_MEMORY, pairs_at_once
from torchfruc.methods.registry import Method, resolve
from torchfruc.ops.checks import refuse_mask
from torchfruc.ops.frames import as_float, working_dtype
from torchfruc.rate.batches import SceneCuts
from torchfruc.rate.schedule import Cuts, render_in_turn
from torchfruc.rate.settings import Settings, check_settings, outside_graphs
from torchfruc.rate.timeline import Number, as_fraction

_GAMMAS = 0.25, 4.0  # beyond these, uint16 would leave the range of float32
_MOST_UNDERSHOOT = 0.2  # of white. A bicubic resize rings below black, but by less than this.
_Exposure = list[tuple[Fraction, float]]  # times, and their weights


def motion_blur(
    clip: Frames,
    shutter: Number | Sequence[Number] | Tensor = 1.0,
    *,
    gamma: float = 2.2,
    method: Method = "quality",
    layout: str | None = None,
    loop: bool = False,
    scene_cuts: SceneCuts = True,
    max_memory: int = DEFAULT_MEMORY,
) -> Frames:
    """Blur a clip along its motion, as a slower shutter would have.

    Each frame is exposed around its own time. The exposure is the mean, in linear light, of new
    frames that lie about a pixel of motion apart. Unless the clip loops, the exposures at its two
    ends are cut short.

    Args:
        clip: As in `upconvert`. (..., T, C, H, W)
        shutter: The length of an exposure, in source intervals: a number, or one for each clip. Up
            to 1, no exposure reaches across a cut.
        gamma: Values are raised to this power to give linear light. Pass 1 if they are linear
            already, or if they are normalised, so that their black is not 0.
        method: As in `upconvert`.
        layout: As in `upconvert`.
        loop: As in `upconvert`.
        scene_cuts: As in `upconvert`.
        max_memory: The bytes to spend on temporaries. It sets the order of the sums, so it can
            change a rounding.

    Returns:
        The blurred clip, with the shape, container, dtype and device of `clip`.

    Example:
        >>> steps = torch.tensor([0.0, 0, 1]).view(3, 1, 1, 1)
        >>> motion_blur(steps, gamma=1, method="blend", scene_cuts=False).flatten()
        tensor([0.0000, 0.1250, 0.7500])
    """
    settings = check_settings(method, scene_cuts=scene_cuts, loop=loop, max_memory=max_memory)
    refuse_mask(clip)
    frames, restore = unpack_clip(clip, layout)
    refuse_transparency(clip)
    gamma = as_gamma(gamma)
    shutters = _shutters(shutter, math.prod(frames.shape[:-4]))
    return restore(outside_graphs(blurred)(frames, shutters, gamma, settings))


def refuse_transparency(clip: Frames) -> None:
    """Raise for PIL images that are partly transparent. Blur would mix their hidden colour in."""
    if states_alpha(clip) and any(x.convert("RGBA").getextrema()[3][0] < 255 for x in clip):
        raise ValueError(
            "Motion blur cannot take images with transparency. Lay them over a background first, "
            "with Image.alpha_composite."
        )


def as_gamma(value: float) -> float:
    """Return a checked exponent of linear light."""
    return check_number("gamma", value, *_GAMMAS)


def as_shutter(value: Number) -> Fraction:
    """Return a checked length of exposure."""
    shutter = as_fraction(value, "shutter")
    if not 0 <= shutter <= MAX_SHUTTER:
        raise ValueError(f"shutter must be from 0 to {MAX_SHUTTER} source intervals, got {value}.")
    return shutter


def _shutters(shutter: Number | Sequence[Number] | Tensor, count: int) -> list[Fraction]:
    """Return one checked shutter for all clips, or one for each of the `count`."""
    for part in shutter if isinstance(shutter, (list, tuple)) else [shutter]:
        if isinstance(part, Tensor):
            refuse_derivative("the shutter", part)
    given = shutter.flatten().tolist() if hasattr(shutter, "flatten") else shutter
    values = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if len(values) not in (1, count):
        raise ValueError(
            f"shutter must be a number, or one for each of {count} clips; got {shutter}."
        )
    return [as_shutter(value) for value in values]


def blurred(
    clips: Tensor,
    shutters: list[Fraction],
    gamma: float,
    settings: Settings,
    cuts: Cuts | None = None,
) -> Tensor:
    """Return `motion_blur` of checked (..., T, C, H, W) clips."""
    if gamma != 1:
        _check_black_level(clips)
    # The sums and the rendering each get half of the memory.
    settings = settings._replace(max_memory=settings.max_memory // 2 + 1)
    at_once = pairs_at_once(clips, settings.max_memory)
    length = clips.shape[-4]
    batch = clips.reshape(math.prod(clips.shape[:-4]), *clips.shape[-4:])
    out = batch.clone(memory_format=torch.contiguous_format)
    for number, shutter in zip(range(len(batch)), itertools.cycle(shutters)):
        if shutter == 0 or length == 1:
            continue
        clip = batch[number]
        clip_cuts = Cuts(*(flags.reshape(-1, length)[number] for flags in cuts)) if cuts else None
        densities = _sample_densities(clip, settings)
        for start in range(0, length, at_once):
            stop = min(start + at_once, length)
            exposures = [
                list(_exposure(frame, shutter, densities, settings.loop))
                for frame in range(start, stop)
            ]
            out[number, start:stop] = _expose(clip, exposures, gamma, settings, clip_cuts)
    return reshaped(out, clips.shape)


def _check_black_level(clips: Tensor) -> None:
    """Refuse frames whose 0 is not black, as after normalising. This waits for the device."""
    if not clips.is_floating_point() or not clips.numel():
        return
    lowest, highest = (float(x) for x in clips.detach().nan_to_num(0, 0, 0).aminmax())
    if lowest < -_MOST_UNDERSHOOT * max(highest, 1):
        raise ValueError(
            f"Blur in linear light needs frames whose black is 0, but these go down to "
            f"{lowest:.3g}. Blur them before you normalise them, or pass gamma=1 to average them "
            "as they are."
        )


def _sample_densities(clip: Tensor, settings: Settings) -> list[int]:
    """Return how many samples each pair's fastest motion needs. This waits for the device."""
    clip = clip.detach()
    model = resolve("quality")  # The user's method may have no motion to measure.
    pair_count = len(clip) if settings.loop else len(clip) - 1
    at_once = pairs_at_once(clip, settings.max_memory)
    speeds = []
    for start in range(0, pair_count, at_once):
        stop = min(start + at_once, pair_count)
        ends = clip[start + 1 : stop + 1]
        if stop == len(clip):  # the pair that closes a loop
            ends = torch.cat([ends, clip[:1]])
        motion = model.estimate(clip[start:stop], ends)
        object_vectors = motion.objects.seeds[:, 2:] / 2
        fields = motion.forward.vectors, motion.backward.vectors, object_vectors
        lengths = [vectors.flatten(2).square().sum(1).sqrt() for vectors in fields]
        speeds += torch.cat(lengths, 1).amax(1).tolist()
    least, most = SAMPLES_PER_INTERVAL
    return [min(max(math.ceil(speed), least), most) for speed in speeds]


def _exposure(
    frame: int, shutter: Fraction, densities: list[int], loop: bool
) -> Iterator[tuple[Fraction, float]]:
    """Yield the times of one exposure and their weights: the middles of even steps in each pair."""
    opens = frame - shutter / 2
    closes = frame + shutter / 2
    if not loop:
        opens = max(opens, Fraction(0))
        closes = min(closes, Fraction(len(densities)))
    for pair in range(math.floor(opens), math.ceil(closes)):
        start = max(opens, Fraction(pair))
        end = min(closes, Fraction(pair + 1))
        count = math.ceil((end - start) * densities[pair % len(densities)])
        step = (end - start) / count
        for k in range(count):
            yield start + step * (k + Fraction(1, 2)), float(step / (closes - opens))


def _expose(
    clip: Tensor, exposures: list[_Exposure], gamma: float, settings: Settings, cuts: Cuts | None
) -> Tensor:
    """Return a frame for each exposure: the weighted sum of its samples, in linear light."""
    owners = [number for number, exposure in enumerate(exposures) for _ in exposure]
    times, weights = zip(*itertools.chain.from_iterable(exposures), strict=True)
    sums = clip.new_zeros(len(exposures), *clip.shape[1:], dtype=working_dtype(clip))
    for slots, frames in render_in_turn(clip, times, settings, cuts):
        light = _signed_power(as_float(frames), gamma)
        shares = plan_table([weights[slot] for slot in slots], clip.device, sums.dtype)
        for part, rows in runs([owners[slot] for slot in slots]):
            sums[rows].addcmul_(light[part], shares[part, None, None, None])
    values = _signed_power(sums, 1 / gamma)
    return (values if clip.is_floating_point() else values.round()).to(clip.dtype)


def _signed_power(values: Tensor, exponent: float) -> Tensor:
    """Return a power that keeps the sign. Zero gets no gradient, as a root's is infinite there."""
    if exponent == 1:
        return values
    if not values.requires_grad:
        return values.abs().pow_(exponent).copysign_(values)
    is_black = values == 0
    magnitude = torch.where(is_black, 1, values.abs()).pow(exponent)
    return torch.where(is_black, 0, magnitude * values.sign())
