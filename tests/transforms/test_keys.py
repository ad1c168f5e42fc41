"""With `keys` nothing is guessed, and without it every doubt is named."""

import collections
import io
import math

import numpy as np
import pytest
import torch
from pictures import steady
from torch.utils.data import DataLoader, default_collate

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
    out = double(keys, annotations="interpolate", scene_cuts=False)(sample)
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


@pytest.mark.parametrize(
    "entry", [torch.ones(3), np.ones((3, 7)), [1, 2, 3], (0.5, 1.0, 1.5), torch.ones(2, 5, 9, 9)]
)
def test_a_doubt_names_the_entry_and_keys(entry):
    with pytest.warns(UserWarning, match="'other'.*keys="):
        assert double()({"video": clip(), "other": entry})["other"] is entry


@pytest.mark.parametrize(
    "entry",
    [
        range(5),
        collections.deque(range(5)),
        (0, 0.5, 1, 1.5, 2),
        torch.ones(7, 5),
        np.ones((1, 5, 7)),
    ],
)
def test_time_may_be_in_any_sequence_or_dimension(entry):
    with pytest.warns(UserWarning, match="'other'.*keys="):
        assert double()({"video": clip(5), "other": entry})["other"] is entry


def test_labels_bring_no_warning():
    assert (
        double()({"video": clip(), "label": 3, "scores": torch.ones(10), "name": "abc"})["label"]
        == 3
    )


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
    _, place, clock = transform(clip(6)[order], PerFrame(order), PerFrame(seconds))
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


def test_boxes_in_plain_lists_move():
    transform = double({0: "clip", 1: "boxes"}, annotations="interpolate", scene_cuts=False)
    new = transform(clip(), [[[0, 0, 9, 9]], [[4, 0, 13, 9]], []])[1]
    assert new == [[[0, 0, 9, 9]], [[2, 0, 11, 9]], *[[[4, 0, 13, 9]]] * 2, []]


def test_masked_values_are_refused():
    values = np.ma.masked_greater(np.arange(6.0).reshape(3, 2), 4)
    with pytest.raises(TypeError, match="masked array"):
        PerFrame(values)
    with pytest.raises(TypeError, match="masked array"):
        double({0: "clip", 1: "linear"})(clip(), list(values))
