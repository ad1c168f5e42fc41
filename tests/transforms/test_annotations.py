"""Labels stay on their objects, and nothing timed keeps its old length."""

import collections
import dataclasses
import pickle
import warnings

import numpy as np
import pytest
import torch
from pictures import steady, texture
from PIL import Image
from test_transforms import DOUBLE, SIZE, boxes, clock, numbered, times
from torch.utils.data import default_collate
from torchvision.transforms import v2
from torchvision.tv_tensors import BoundingBoxes, KeyPoints, Mask, Video

import torchfruc
from torchfruc.transforms import PerFrame, RandomSpeed, UniformTemporalResample, UpconvertFrameRate

MOVING = UpconvertFrameRate(2, method="blend", scene_cuts=False, annotations="interpolate")


def squares(count, step=4):
    """Two squares that pass each other over a still background, and their classes 3 and 200."""
    clip = texture(64, 96, 3).repeat(count, 1, 1, 1)
    mask = torch.zeros(count, 64, 96, dtype=torch.uint8)
    for k in range(count):
        for label, top, left in ((3, 4, 10 + step * k), (200, 36, 62 - step * k)):
            clip[k, :, top : top + 24, left : left + 24] = texture(24, 24, 3, label)
            mask[k, top : top + 24, left : left + 24] = label
    return clip, mask


def overlap(a, b):
    return ((a & b).sum() / (a | b).sum()).item()


def middle(first, second):
    return MOVING(clock(2), [first, second])[1][1]


@pytest.mark.parametrize("method", ["quality", "fast", "paper", "blend"])
@pytest.mark.parametrize("factor", [2, 3])
def test_masks_stay_on_their_objects(method, factor):
    clip, truth = squares(2 * factor + 1)
    transform = UpconvertFrameRate(factor, method=method, annotations="interpolate")
    video, mask = transform(Video(clip[::factor]), Mask(truth[::factor]))
    assert video.equal(torchfruc.upconvert(clip[::factor], factor, method=method))
    assert type(mask) is Mask and mask[::factor].equal(truth[::factor])
    assert mask.unique().tolist() == [0, 3, 200]
    assert min(overlap(mask == label, truth == label) for label in (3, 200)) > 0.98


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint16, torch.float16])
def test_instance_masks_in_a_batch_and_at_half_size(dtype):
    clip, labels = squares(3)
    truth = torch.stack([labels == 3, labels == 200], 1)[..., ::2, ::2]
    clips, truths = torch.stack([clip, clip.flip(0)]), torch.stack([truth, truth.flip(0)])
    _, masks = MOVING(clips[:, ::2], Mask(truths[:, ::2].to(dtype)))
    assert masks.dtype == dtype and overlap(masks[:, 1].bool(), truths[:, 1]) > 0.98


def test_masks_by_frame_as_images_and_in_targets():
    clip, truth = squares(3)
    images = [Image.fromarray(mask.numpy()).convert("P") for mask in truth[::2]]
    targets = [
        {"masks": torch.stack([truth[k] == label for label in order]), "ids": torch.tensor(order)}
        for k, order in ((0, [3, 200]), (2, [200, 3]))
    ]
    _, images, targets = MOVING(clip[::2], images, targets)
    assert images[1].mode == "P" and overlap(np.array(images[1]) == 3, truth[1].numpy() == 3) > 0.98
    assert overlap(targets[1]["masks"][1], truth[1] == 200) > 0.98


@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
def test_what_is_in_front_stays_in_front(order):
    clip, truth = texture(64, 96, 3).repeat(3, 1, 1, 1), torch.zeros(3, 64, 96, dtype=torch.uint8)
    for k in range(3):
        for label in order:
            top, left, side = (22, 14 + 4 * k, 20) if label == 1 else (12, 40 - 4 * k, 40)
            clip[k, :, top : top + side, left : left + side] = texture(side, side, 3, label)
            truth[k, top : top + side, left : left + side] = label
    _, mask = MOVING(clip[::2], Mask(truth[::2]))
    assert min(overlap(mask[1] == label, truth[1] == label) for label in order) > 0.97


def test_a_cut_takes_the_nearest_frame():
    clip = torch.cat([steady(3, channels=3), steady(3, channels=3, seed=5)])
    sample = Video(clip), boxes(10.0 * numbered(6, 4) + 10), Mask(numbered(6, 64, 96))
    _, moved, mask = UpconvertFrameRate(2, annotations="interpolate")(*sample)
    assert moved[:, 0].tolist() == [10, 15, 20, 25, 30, 30, 40, 45, 50, 55, 60]
    assert mask[5].equal(mask[4])


def test_labels_move_over_replaced_repeats_and_round_a_loop():
    clip, places = steady(2, 4)[[0, 0, 1]], KeyPoints([[2.0, 0], [2, 0], [6, 0]], canvas_size=SIZE)
    options = {"annotations": "interpolate", "replace_repeats": True, "loop": True}
    assert UpconvertFrameRate(2, **options)(clip, places)[1][:, 0].tolist() == [2, 3, 4, 5, 6, 4]


def test_boxes_and_points_move_between_their_positions():
    corners = boxes(torch.tensor([[2, 2, 4, 4], [6, 4, 8, 4], [0, 0, 0, 0]]))
    points = KeyPoints([[[0.0, 0]], [[3, 1]], [[torch.nan, 1]]], canvas_size=SIZE)
    _, new_corners, new_points = MOVING(clock(3), corners, points)
    assert new_corners[1::2].tolist() == [[4, 3, 6, 4], [6, 4, 8, 4]]
    assert vars(new_corners) == vars(corners) and new_corners.dtype == corners.dtype
    assert new_points[1::2, 0].tolist() == [[1.5, 0.5], [3, 1]]


def test_rotated_boxes_turn_the_shorter_way():
    turned = BoundingBoxes(
        [[9.0, 9, 4, 2, a] for a in (350, 20)], format="CXCYWHR", canvas_size=SIZE
    )
    assert MOVING(clock(2), turned)[1][1, 4] % 360 == 5


def target(lefts, **parts):
    return {"boxes": boxes(torch.tensor([[x, 1.0, 2, 2] for x in lefts]).view(-1, 4)), **parts}


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (target([0, 20]), target([4, 22]), [2, 21]),
        (target([0, 10, 20]), target([8, 18, 28]), [4, 14, 24]),
        (target([0, 20]), target([22, 4]), [0, 20]),
        (target([0, 20]), target([4]), [0, 20]),
        (target([]), target([]), []),
        (target([0, 20], labels=[1, 2]), target([4, 22], labels=[1, 3]), [0, 20]),
        (target([0, 9, 20], track_ids=[7, 8, 9]), target([22, 4], track_ids=[9, 7]), [2, 9, 21]),
    ],
)
def test_only_objects_that_can_be_paired_move(first, second, expected):
    new = middle(first, second)
    assert new["boxes"][:, 0].tolist() == expected and type(new["boxes"]) is BoundingBoxes
    assert new.get("track_ids") == first.get("track_ids")


def test_plain_targets_move_by_their_names():
    first = {"keypoints": np.array([[[2.0, 2, 2], [5, 5, 1]]]), "pose": torch.zeros(1, 4)}
    second = {"keypoints": np.array([[[4.0, 6, 1], [0, 0, 0]]]), "pose": torch.ones(1, 4)}
    new = middle(first, second)
    assert new["keypoints"].tolist() == [[[3, 4, 2], [5, 5, 1]]] and not new["pose"].any()
    assert middle(torch.ones(1, 4), 3 * torch.ones(1, 4)).tolist() == [[2] * 4]


def test_per_frame_values_stay_in_step_through_a_pipeline():
    steps = [v2.CenterCrop(16), DOUBLE, RandomSpeed(5, method="blend", scene_cuts=False)]
    sample = {
        "video": Video(clock(6)),
        "pose": PerFrame(list(numbered(6, 7, 2).double())),
        "stamp": PerFrame(1_700_000_000_000 + 40 * torch.arange(6)),
        "class": PerFrame(range(6), mode="nearest"),
    }
    samples = [v2.Compose(steps)(pickle.loads(pickle.dumps(sample))) for _ in range(2)]
    batch = default_collate(samples)
    shown = times(batch["video"])
    torch.testing.assert_close(batch["pose"][..., 3, 1], shown)
    assert (batch["stamp"] - 1.7e12 - 40 * shown).abs().max() < 1e-3
    assert batch["class"].dtype == torch.int64 and (batch["class"] - shown).abs().max() <= 0.75


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda: DOUBLE(clock(3), PerFrame([1.0])), ValueError, r"begin with \(3,\)"),
        (lambda: PerFrame([1], mode="cubic"), ValueError, "linear or nearest"),
        (lambda: PerFrame([True]), TypeError, "nearest"),
        (lambda: PerFrame(["a", "b"], mode="nearest"), TypeError, "a dict for each frame"),
        (lambda: PerFrame(3), ValueError, "each frame"),
        (lambda: UpconvertFrameRate(annotations="flow"), ValueError, "nearest or interpolate"),
        (lambda: UniformTemporalResample(0), ValueError, "num_frames"),
    ],
)
def test_mistakes(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake()


@dataclasses.dataclass(frozen=True)
class Holder:
    value: object


@pytest.mark.parametrize(
    "entry",
    [
        lambda k: {"action": torch.full((1,), k), "label": k},
        lambda k: torch.tensor(k),
        lambda k: [[k, 0, 1, 1]] * k,
        lambda k: Image.new("RGB", SIZE[::-1], k),
        Holder,
    ],
)
def test_any_list_of_targets_follows(entry):
    _, out = DOUBLE(Video(clock(3)), [entry(k) for k in range(3)])
    assert len(out) == 5 and (out[3] == entry(1) != out[4])


def test_annotations_are_found_in_any_mapping_or_dataclass():
    sample = collections.UserDict(video=Video(clock(3)), more=Holder(Mask(numbered(3, *SIZE))))
    out = DOUBLE(sample)
    assert type(out) is collections.UserDict
    assert (len(out["video"]), len(out["more"].value), len(sample["more"].value)) == (5, 5, 3)


def test_a_list_that_may_be_timed_is_not_left_in_silence():
    with pytest.warns(UserWarning, match="PerFrame"):
        assert DOUBLE(clock(3), {"seconds": [0, 0.1, 0.2]})[1] == {"seconds": [0, 0.1, 0.2]}
    with warnings.catch_warnings(action="error"):
        DOUBLE([clock(3), ["a", "b", "c"], [1, 2]])
