"""With `keys` nothing is guessed, and without it every doubt is an error."""

import collections
import io
import math
import types

import numpy as np
import pytest
import torch
from pictures import steady
from torch.utils.data import DataLoader, default_collate
from torchvision.transforms.v2.functional import to_pil_image
from torchvision.tv_tensors import BoundingBoxes, Mask, Video

import torchfruc
from torchfruc.datasets import TransformedDataset
from torchfruc.transforms import PerFrame, RandomMotionBlur, RandomSpeed, UpconvertFrameRate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def clip(length=3):
    return steady(length, 2, 1, height=24, width=32, channels=3)


def double(keys=None, **options):
    return UpconvertFrameRate(2, keys=keys, **{"method": "blend"} | options)


def test_each_role_in_each_container():
    sample = {
        "skeleton": torch.rand(2, 3, 17, 3),
        "obs": {"front": clip().numpy(), "seg": torch.arange(3).view(3, 1, 1).expand(3, 24, 32)},
        "a.b": [0, 1, 4],
        "boxes": np.array([[[0.0, 0, 2, 2]], [[2, 0, 4, 2]], [[4, 0, 6, 2]]]),
        "names": ("x", "y", "z"),
        "unnamed": torch.arange(3),
    }
    keys = {
        "obs.front": "clip",
        "seg": "mask",
        "a.b": "linear",
        "boxes": "boxes",
        "names": "nearest",
    }
    out = double(keys, scene_cuts=False)(sample)
    assert np.array_equal(out["obs"]["front"], torchfruc.upconvert(clip(), method="blend"))
    assert out["obs"]["seg"][::2, 0, 0].tolist() == [0, 1, 2] and len(out["obs"]["seg"]) == 5
    assert out["a.b"] == [0, 0.5, 1, 2.5, 4] and out["names"] == ("x", "x", "y", "y", "z")
    assert out["boxes"][:, 0, 0].tolist() == [0, 1, 2, 3, 4]
    assert out["skeleton"] is sample["skeleton"] and out["unnamed"] is sample["unnamed"]
    assert len(sample["obs"]["front"]) == 3


def test_positions_and_fields_are_keys():
    assert [len(x) for x in double({0: "clip", 1: "linear"})(clip(), torch.ones(3))] == [5, 5]
    assert len(double({0: "clip"})(clip())) == 5
    step = collections.namedtuple("Step", "video action")(clip(), torch.ones(3))
    assert len(double({"video": "clip", "action": "nearest"})(step).action) == 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"video": "film"}, "role of 'video'"),
        ({"action": "linear"}, "at least one"),
        ({"vdeo": "clip"}, "'vdeo'.*'video'"),
        ({"video": "clip", "action": "linear"}, "'action'.*begin with"),
        ({"video": "clip", ("video",): "mask"}, "both 'clip' and 'mask'"),
    ],
)
def test_wrong_keys_are_refused(keys, message):
    with pytest.raises((ValueError, KeyError), match=message):
        double(keys)({"video": clip(), "action": torch.ones(4)})


def test_rotations_go_the_short_way_at_a_steady_rate():
    def turns(*degrees):
        halves = torch.tensor(degrees) * math.pi / 360
        return torch.stack([halves.cos(), 0 * halves, 0 * halves, halves.sin()], 1)

    poses = (turns(0, 120, 120) * torch.tensor([1, -1, 1])[:, None]).requires_grad_()
    transform = UpconvertFrameRate(3, method="blend", keys={0: "clip", 1: "rotation"})
    new = transform(clip(), poses)[1]
    torch.testing.assert_close((new * turns(0, 40, 80, *[120] * 4)).sum(1).abs(), torch.ones(7))
    assert new[::3].equal(poses) and torch.autograd.grad(new.sum(), poses)[0].isfinite().all()


TIMED = {
    "tensor": torch.ones(5),
    "time further in": np.ones((1, 5, 7)),
    "list": [1, 2, 3, 4, 5],
    "tuple": (0, 0.5, 1, 1.5, 2),
    "range": range(5),
    "deque": collections.deque(range(5)),
    "names": list("abcde"),
    "steps": torch.ones(4, 7),
    "list of steps": [{"reward": 1.0}] * 4,
    "mapping by frame": {0: [1, 2], 3: [2, 3]},
    "mapping by file": {f"{k:04}.jpg": "cat" for k in range(5)},
    "sound": torch.zeros(2, 8000),
    "in a namespace": types.SimpleNamespace(action=torch.ones(5, 7)),
    "second clip": torch.ones(2, 5, 9, 9),
}


@pytest.mark.parametrize("entry", TIMED.values(), ids=TIMED)
def test_what_could_be_timed_is_an_error_without_keys_and_stays_with_them(entry):
    sample = {"video": clip(5), "other": entry}
    with pytest.raises(ValueError, match=r"'other.*keys="):
        double()(sample)
    assert double({"video": "clip"})(sample)["other"] is entry


def test_labels_need_no_keys():
    labels = {
        "label": 3,
        "scores": torch.ones(1000),
        "name": "abcde",
        "classes": {0: "cat", 1: "dog"},
        "tokens": list(range(100_000)),
        "audio": torch.zeros(1, 0),  # as in a file without sound
        "info": {},
    }
    out = double()({"video": clip(5)} | labels)
    assert all(out[key] is label for key, label in labels.items())
    clips = torch.stack([clip(2)] * 2)
    assert double()(clips, torch.tensor([7, 8]), ["a", "b"])[2] == ["a", "b"]


def test_typed_entries_follow_without_a_key_unless_they_are_static():
    box = BoundingBoxes(torch.ones(3, 4), format="XYWH", canvas_size=(24, 32))
    sample = {
        "video": clip(),
        "depth": Video(clip()[:, :1]),
        "more": {"mask": Mask(clip()[:, 0] > 99), "speed": PerFrame(torch.rand(3))},
        "targets": [{"boxes": box}] * 3,
        "regions": box,
    }
    out = double({"video": "clip", "regions": "static"})(sample)
    assert [len(x) for x in (out["depth"], *out["more"].values(), out["targets"])] == [5] * 4
    assert out["regions"] is box
    blurred = RandomMotionBlur(1, keys={"video": "clip"}, method="blend")(sample)
    assert blurred["depth"] is sample["depth"]


def test_a_list_of_clips_is_a_batch_of_any_lengths():
    clips = [clip(3), clip(4)]
    batch = {
        "frames": [[to_pil_image(frame) for frame in each] for each in clips],
        "action": [[0, 2, 6], [1, 1, 3, 3]],
        "mask": [Mask(each[:, 0] > 99) for each in clips],
        "label": [7, 8],
    }
    out = double({"frames": "clip", "action": "linear"})(batch)
    for images, each in zip(out["frames"], clips, strict=True):
        assert np.array_equal(np.stack(images), double()(each).movedim(1, -1))
    assert out["action"] == [[0, 1, 2, 4, 6], [1, 1, 1, 2, 3, 3, 3]]
    assert [len(mask) for mask in out["mask"]] == [5, 7] and out["label"] is batch["label"]
    with pytest.raises(ValueError, match=r"batch of 2.*'action'"):
        double({"frames": "clip", "action": "linear"})(batch | {"action": [[0, 2, 6]]})
    with pytest.raises(ValueError, match="name that list in keys"):
        double()(batch)


@pytest.mark.parametrize("same_on_batch", [True, False])
def test_a_list_of_clips_gets_the_draws_of_a_stack(same_on_batch):
    clips, actions = torch.stack([clip(9), clip(9).flip(0)]), torch.rand(2, 9, 2)
    keys = {0: "clip", 1: "linear"}
    transform = RandomSpeed(4, method="blend", keys=keys, same_on_batch=same_on_batch)
    results = []
    for given in (clips, list(clips)):
        torch.manual_seed(1)
        results.append(transform(given, actions))
    assert results[0][0].equal(torch.stack(results[1][0])) and results[0][1].equal(results[1][1])


def test_only_the_needed_rows_of_a_long_entry_are_read():
    # Each would take terabytes as a copy.
    video = np.broadcast_to(clip(1).numpy(), (10**9, 3, 24, 32))
    mask = np.broadcast_to(np.ones((24, 32), np.uint8), (10**9, 24, 32))
    new = RandomSpeed(4, speed=1.5, method="blend", keys={0: "clip", 1: "mask"})(video, mask)
    assert np.array_equal(new[0], video[:4]) and np.array_equal(new[1], mask[:4])


def test_labels_on_an_accelerator_are_not_read_on_the_host():
    def on_meta(*shape, dtype=torch.float32):
        return torch.empty(4, 9, *shape, dtype=dtype, device="meta")

    sample = on_meta(3, 16, 16), on_meta(16, 16, dtype=torch.bool), *map(on_meta, (4, 1, 4, 2))
    keys = dict(enumerate(["clip", "mask", "boxes", "linear", "rotation", "nearest"]))
    new = RandomSpeed(5, keys=keys, same_on_batch=False, method="fast")(*sample)
    assert [x.shape for x in new] == [(4, 5, *x.shape[2:]) for x in sample]


def test_mappings_of_any_kind_are_left_as_they_were():
    class Attributes(dict):
        def __init__(self, **parts):
            super().__init__(**parts)
            self.__dict__ = self

    np.savez(stored := io.BytesIO(), video=clip().numpy())
    stored.seek(0)
    for sample in (
        collections.ChainMap({"video": clip()}),
        collections.UserDict(video=clip()),
        np.load(stored),
    ):
        assert (len(double()(sample)["video"]), len(sample["video"])) == (5, 3)
    assert len(double()(Attributes(video=clip())).video) == 5


def test_a_cut_in_one_clip_is_a_cut_in_all():
    scenes = torch.cat([clip(), 255 - clip().flip(-1, -2)])
    depth = torch.arange(100, 106, dtype=torch.uint8).mul(2).view(6, 1, 1, 1).expand(6, 1, 24, 32)
    assert double()(depth)[5].unique().tolist() == [205]
    out = double({"depth": "clip", "rgb": "clip"})({"depth": depth, "rgb": scenes})
    assert out["depth"][:, 0, 0, 0].tolist() == [
        200,
        201,
        202,
        203,
        204,
        204,
        206,
        207,
        208,
        209,
        210,
    ]


@pytest.mark.parametrize("mode", ["linear", "nearest"])
def test_the_mark_survives_what_keeps_time(mode):
    marked = PerFrame(torch.rand(3, 2), mode)
    for kept in marked.double(), (marked - 1) / 2, 1 - marked, default_collate([marked] * 2):
        assert type(kept) is type(marked)
    for kept in marked[:, :1] * torch.ones(4), marked @ torch.ones(2, 5), torch.abs(input=marked):
        assert type(kept) is type(marked)
    assert all(type(x) is torch.Tensor for x in (marked[0], marked.sum(), marked.T))


def test_values_follow_replaced_repeats_but_timestamps_do_not():
    order = [0, 1, 2, 2, 3, 4, 5]
    seconds = torch.tensor([0, 1, 2, 2.5, 4, 5, 6])
    transform = UpconvertFrameRate(1, method="blend", replace_repeats=True)
    _, place, clock = transform(clip(6)[order], PerFrame(order, "linear"), PerFrame(seconds))
    assert place.tolist() == [0, 1, 2, 2.5, 3, 4, 5] and clock.equal(seconds)
    both = PerFrame([order, seconds.tolist()])
    assert transform(torch.stack([clip(6)[order]] * 2), both)[1].equal(torch.stack([place, clock]))


def test_a_draw_for_each_clip_equals_each_clip_alone():
    clips, actions = torch.stack([clip(9), clip(9).flip(-1), clip(9).flip(0)]), torch.rand(3, 9, 2)
    transform = RandomSpeed(4, method="fast", keys={0: "clip", 1: "linear"}, same_on_batch=False)
    torch.manual_seed(1)
    together = transform(clips, actions)
    torch.manual_seed(1)
    alone = default_collate([transform(*each) for each in zip(clips, actions, strict=True)])
    assert together[0].equal(alone[0]) and together[1].equal(alone[1])


def test_a_network_runs_in_workers():
    class Network(torch.nn.Conv2d):
        def forward(self, frame0, frame1, t):
            return super().forward(frame0 + frame1)

    dataset = TransformedDataset([clip() / 255] * 2, double(method=Network(3, 3, 1)))
    (batch,) = DataLoader(dataset, 2, num_workers=1, multiprocessing_context="fork")
    assert batch.shape == (2, 5, 3, 24, 32)


def test_a_mapping_that_decodes_on_access_is_read_once():
    reads = collections.Counter()

    class Lazy(collections.UserDict):
        def __getitem__(self, key):
            reads[key] += 1
            return super().__getitem__(key)

    assert len(double({"video": "clip"})(Lazy(video=clip())).data["video"]) == 5
    assert reads == {"video": 1}


def test_blur_and_stacked_views_share_cuts_too():
    scenes = torch.cat([clip(2), 255 - clip(2).flip(-1, -2)])
    depth = torch.arange(100, 116, 4, dtype=torch.uint8).view(4, 1, 1, 1).expand(4, 1, 24, 32)
    keys = {0: "clip", 1: "clip"}
    assert double(keys)(depth, torch.stack([clip(4), scenes]))[0][3].unique().tolist() == [104]
    assert double(keys)(scenes, torch.stack([depth] * 2))[1][:, 3].unique().tolist() == [104]
    blur = RandomMotionBlur(1, keys=keys, gamma=1, method="blend")
    new = blur(depth / 256, scenes)[0][:, 0, 0, 0] * 256
    assert new.tolist() == pytest.approx([101, 103.5, 108.5, 111])


def test_a_mapping_a_range_and_a_list_of_frames_have_roles():
    sample = {"cameras": {"a": clip(), "b": clip()}, "action": {"arm": range(3)}}
    out = double({"cameras": "clip", "action": "linear"})(sample)
    assert len(out["cameras"]["b"]) == 5 and out["action"] == {"arm": [0, 0.5, 1, 1.5, 2]}
    assert len(double({0: "clip"})(list(clip()))) == 5


@pytest.mark.parametrize("size", [2, 3])
def test_a_collated_list_is_by_frame_whatever_the_batch_size(size):
    samples = [{"video": clip(), "x": [n, n + 2.0, n + 8.0]} for n in range(size)]
    new = double({"video": "clip", "x": "linear"})(default_collate(samples))["x"]
    assert torch.stack(new, 1).tolist() == [[n + k for k in (0, 1, 2, 5, 8)] for n in range(size)]


def test_collated_targets_move():
    samples = [
        (clip(2), [{"boxes": torch.tensor([[x, 1.0, 9, 9]]), "name": "a"} for x in (n, 8)])
        for n in (0, 2, 4)
    ]
    _, targets = double(scene_cuts=False)(default_collate(samples))
    assert targets[1]["boxes"][:, 0, 0].tolist() == [4, 5, 6] and targets[1]["name"] == ["a"] * 3


def test_boxes_in_plain_lists_move():
    transform = double({0: "clip", 1: "boxes"}, scene_cuts=False)
    new = transform(clip(), [[[0, 0, 9, 9]], [[4, 0, 13, 9]], []])[1]
    assert new == [[[0, 0, 9, 9]], [[2, 0, 11, 9]], *[[[4, 0, 13, 9]]] * 2, []]


def test_masked_values_are_refused():
    values = np.ma.masked_greater(np.arange(6.0).reshape(3, 2), 4)
    with pytest.raises(TypeError, match="masked array"):
        PerFrame(values)
    with pytest.raises(TypeError, match="masked array"):
        double({0: "clip", 1: "linear"})(clip(), list(values))
