"""Refusing a dataset whose frames contradict the order or the time that it would be scored in.

Frames differ more the further apart in time they are. That holds for most triplets but not for
each, because motion can pause or turn round. So these checks count samples, and only ever refuse.
"""

from collections.abc import Iterable, Iterator

from torch import Tensor
from torch.nn import functional as F

from torchfruc.evaluation.samples import STATE_THE_TIME, Sample

# Frames are compared at this size, where the difference keeps growing with large motion.
_THUMBNAIL_SIZE = 32
# With these ratios, up to 4% of real triplets seem out of order, and 90 to 95% of shuffled ones.
# 10 to 18% of them seem off centre, and 88 to 93% of those whose truth is at t = 1/4.
_OUT_OF_ORDER_RATIO = 1.1
_OFF_CENTRE_RATIO = 1.5
# A long dataset is judged after this many samples, and again at its end.
_EARLY_VERDICT = 200


def check_samples(samples: Iterable[Sample], name: str) -> Iterator[Sample]:
    """Pass the samples on, but raise an error if most are out of order or off centre."""
    count = 0
    out_of_order = 0
    off_centre: list[str] = []
    for sample in samples:
        count += 1
        if not sample.truth_is_marked or sample.unread_number:
            before, after, across = _differences(sample.frames)
            # The two outer frames should be the furthest apart. Is another pair clearly so?
            longest, shortest = max(before, after), min(before, after)
            if longest > _OUT_OF_ORDER_RATIO * max(across, shortest) and not sample.truth_is_marked:
                out_of_order += 1
            if longest > _OFF_CENTRE_RATIO * shortest and sample.unread_number:
                off_centre.append(sample.unread_number)
        if count == _EARLY_VERDICT:
            _judge(name, count, out_of_order, off_centre)
        yield sample
    _judge(name, count, out_of_order, off_centre)


def _differences(frames: Tensor) -> tuple[float, float, float]:
    """Return the differences from frame0 to the truth, from there to frame1, and across both."""
    middle = len(frames) // 2
    triplet = frames[middle - 1 : middle + 2].detach().cpu().float()
    frame0, truth, frame1 = F.adaptive_avg_pool2d(triplet, _THUMBNAIL_SIZE)
    return (
        F.l1_loss(frame0, truth).item(),
        F.l1_loss(truth, frame1).item(),
        F.l1_loss(frame0, frame1).item(),
    )


def _judge(name: str, count: int, out_of_order: int, off_centre: list[str]) -> None:
    if out_of_order > count / 3:
        raise ValueError(
            f"{name}: in {out_of_order} of {count} samples, the second frame does not lie between "
            "the other two. The order must be (frame0, truth, frame1). A Dataset can also mark "
            'the truth, as ([frame0, frame1], truth) or in a field "gt".'
        )
    if len(off_centre) > count / 2:
        raise ValueError(
            f"{name}: in {len(off_centre)} of {count} samples, the truth is much nearer to one "
            f"frame than to the other, so {off_centre[0]} may be its time in steps. "
            f"{STATE_THE_TIME}"
        )
