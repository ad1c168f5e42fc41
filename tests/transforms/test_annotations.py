"""Labels stay on their objects, and nothing timed keeps its old length."""

import collections
import dataclasses
import pickle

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

MOVING = UpconvertFrameRate(2, method="blend", scene_cuts=False)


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
    transform = UpconvertFrameRate(factor, method=method)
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
    _, moved, mask = UpconvertFrameRate(2)(*sample)
    assert moved[:, 0].tolist() == [10, 15, 20, 25, 30, 30, 40, 45, 50, 55, 60]
    assert mask[5].equal(mask[4])
    _, action = UpconvertFrameRate(2)(clip, PerFrame(numbered(6, 2).float()))
    assert action[3:8, 0].tolist() == [1.5, 2, 2, 3, 3.5]


def test_labels_move_over_replaced_repeats_and_round_a_loop():
    clip, places = steady(2, 4)[[0, 0, 1]], KeyPoints([[2.0, 0], [2, 0], [6, 0]], canvas_size=SIZE)
    options = {"replace_repeats": True, "loop": True}
    assert UpconvertFrameRate(2, **options)(clip, places)[1][:, 0].tolist() == [2, 3, 4, 5, 6, 4]


def test_boxes_and_points_move_between_their_positions():
    corners = boxes(torch.tensor([[2, 2, 4, 4], [6, 4, 8, 4], [0, 0, 0, 0]]))
    points = KeyPoints([[[0.0, 2]], [[3, 1]], [[torch.nan, 1]]], canvas_size=SIZE)
    _, new_corners, new_points = MOVING(clock(3), corners, points)
    assert new_corners[1::2].tolist() == [[4, 3, 6, 4], [6, 4, 8, 4]]
    assert vars(new_corners) == vars(corners) and new_corners.dtype == corners.dtype
    assert new_points[1::2, 0].tolist() == [[1.5, 1.5], [3, 1]]


@pytest.mark.parametrize("missing", [0, -1, torch.nan])
def test_a_missing_joint_stays_missing_or_on_its_place(missing):
    joints = torch.tensor([[[20.0, 8], [6, 4]], [[missing, missing], [8, 4]], [[24, 8], [10, 4]]])
    new = MOVING(clock(3), KeyPoints(joints, canvas_size=SIZE))[1]
    torch.testing.assert_close(new[:, 0], joints[[0, 0, 1, 1, 2], 0], equal_nan=True)
    assert new[:, 1, 0].tolist() == [6, 7, 8, 9, 10]


@pytest.mark.parametrize("box_format", ["CXCYWHR", "XYWHR", "XYXYXYXY"])
@pytest.mark.parametrize(
    ("first", "second", "angle"),
    [
        ((12, 4, 352), (12, 4, 4), 358),
        ((12, 4, 88), (12, 4, -86), 91),
        ((12, 4, 88), (4, 12, 4), 91),  # as OpenCV writes it
        ((6, 6, 88), (6, 6, 4), 91),
    ],
)
def test_rotated_boxes_turn_the_shortest_way(box_format, first, second, angle):
    def written(*rows):
        centred = BoundingBoxes(rows, format="CXCYWHR", canvas_size=SIZE)
        return v2.functional.convert_bounding_box_format(centred, new_format=box_format)

    new = MOVING(clock(2), written([14.0, 12, *first], [16, 12, *second]))[1]
    torch.testing.assert_close(new[1:2], written([15.0, 12, *first[:2], angle]), atol=0.05, rtol=0)


def test_boxes_whose_numbers_are_unknown_are_refused():
    with pytest.raises(ValueError, match=r"entry 1 .* 4 numbers.*annotations="):
        UpconvertFrameRate(keys={0: "clip", 1: "boxes"})(clock(2), torch.ones(2, 1, 5))


@pytest.mark.parametrize(
    ("method", "sources"), [("repeat", [0, 0, 0, 0, 1]), ("nearest", [0, 0, 0, 1, 1])]
)
@pytest.mark.parametrize("annotations", ["nearest", "interpolate"])
def test_a_copied_frame_has_the_labels_of_its_source(method, sources, annotations):
    clip, mask = squares(2)
    sample = {
        "video": clip,
        "mask": Mask(mask),
        "boxes": boxes(1.0 + numbered(2, 4)),
        "class": PerFrame([7, 9], mode="nearest"),
        "action": PerFrame(torch.rand(2, 7)),
    }
    rest = {"targets": [target([0]), target([4])], "seconds": PerFrame([0.0, 1])}
    out = UpconvertFrameRate(4, method=method, annotations=annotations)(sample | rest)
    assert all(out[key].equal(sample[key][sources]) for key in sample)
    assert [each["boxes"][0, 0] for each in out["targets"]] == [4 * k for k in sources]
    assert out["seconds"].tolist() == [0, 0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize("role", ["clip", "linear"])
def test_a_mask_is_never_averaged(role):
    mask = Mask(numbered(3, 1, *SIZE).byte())
    for given in (mask, [Mask(frame) for frame in mask]):
        with pytest.raises(TypeError, match=r"entry 1 .*Mask"):
            UpconvertFrameRate(keys={0: "clip", 1: role})(clock(3), given)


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


def test_targets_as_json_gives_them():
    first = [{"track_id": 4, "bbox": [2, 2, 4, 4], "keypoints": [2, 2, 2, 0, 0, 0, 4, 4, 1]}]
    second = [{"track_id": 4, "bbox": [3.5, 2, 4, 4], "keypoints": [4, 6, 2, 9, 9, 2, 6, 4, 1]}]
    assert middle(first, second) == [
        {"track_id": 4, "bbox": [2.75, 2, 4, 4], "keypoints": [3, 4, 2, 0, 0, 0, 5, 4, 1]}
    ]


def test_per_frame_values_stay_in_step_through_a_pipeline():
    steps = [v2.CenterCrop(16), DOUBLE, RandomSpeed(5, method="blend", scene_cuts=False)]
    sample = {
        "video": Video(clock(6)),
        "pose": PerFrame(list(numbered(6, 7, 2).double())),
        "stamp": PerFrame(1_700_000_000_000 + 40 * torch.arange(6), mode="linear"),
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
        (lambda: PerFrame([True], mode="linear"), TypeError, "nearest"),
        (lambda: PerFrame([0, 8, 3]), TypeError, "integers needs a mode"),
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
        lambda k: Image.new("RGB", (k + 1, 2), k),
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
