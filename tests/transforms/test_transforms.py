import copy
import pickle
from collections import namedtuple

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2
from torchvision.tv_tensors import BoundingBoxes, KeyPoints, Mask, Video

import torchfruc
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import RandomSpeed, UniformTemporalResample, UpconvertFrameRate

SIZE = (24, 32)
DOUBLE = UpconvertFrameRate(2, method="blend", scene_cuts=False)


def clock(length):
    """Flat frames whose level is their time, so that a blend tells the time of a new frame."""
    return (torch.arange(length) / 256).double().view(-1, 1, 1, 1).repeat(1, 3, *SIZE)


def times(clip):
    return 256 * clip[..., 0, 0, 0]


def numbered(length, *shape):
    return torch.arange(length).view(-1, *[1] * len(shape)).repeat(1, *shape)


def boxes(data):
    return BoundingBoxes(data, format="XYWH", canvas_size=SIZE, clamping_mode="hard")


def speed_change(num_frames, **options):
    return RandomSpeed(num_frames, method="blend", scene_cuts=False, **options)


@pytest.mark.parametrize(
    ("factor", "dtype"), [(2, torch.float32), (2.5, torch.uint8), ("2/3", torch.uint8)]
)
def test_the_transform_is_upconvert(method, factor, dtype):
    clip = v2.functional.to_dtype(moving_scene(5, 40, 56), dtype, scale=True)
    out = UpconvertFrameRate(factor, method=method)(clip)
    assert type(out) is torch.Tensor
    assert out.equal(torchfruc.upconvert(clip, factor, method=method))


def test_a_pan_gets_its_true_middle_frames(method):
    texture = torch.rand(1, 3, 24, 40)
    texture = (255 * torch.nn.functional.interpolate(texture, scale_factor=4, mode="bilinear"))[0]
    pan = torch.stack([texture[..., 2 * k : 2 * k + 128] for k in range(7)]).byte()
    source = pan[::2]
    baselines = {"blend": (source[:-1].float() + source[1:]) / 2}
    baselines["repeat"] = baselines["nearest"] = source[:-1]  # the earlier frame wins a tie
    out = UpconvertFrameRate(2, method=method)(Video(source))
    assert type(out) is Video and out[::2].equal(source)
    error = out[1::2].float() - baselines.get(method, pan[1::2])
    assert error[..., 32:-32, 32:-32].abs().max() <= 0.5


def test_options_reach_the_conversion():
    clip = torch.cat(
        [moving_scene(5, 40, 56)[[0, 0, 4]], torch.randint(256, (1, 3, 40, 56)).byte()]
    )
    default = UpconvertFrameRate(method="blend")(clip)
    for options in ({"scene_cuts": False}, {"replace_repeats": True}):
        out = UpconvertFrameRate(method="blend", **options)(clip)
        assert out.equal(torchfruc.upconvert(clip, method="blend", **options))
        assert not out.equal(default)


@pytest.mark.parametrize("kind", [Video, tv_tensors.Image, torch.as_tensor])
def test_labels_are_left_alone_wherever_they_stand(kind):
    Sample = namedtuple("Sample", "label data")
    clip, label, one_hot, audio = kind(clock(3)), torch.tensor(4), torch.eye(5)[1], torch.rand(1, 9)
    out = DOUBLE(
        Sample(label, {"one_hot": one_hot, "x": [audio, clip], "names": ["a", "b", "c", "d"]})
    )
    assert out.label is label and out.data["one_hot"] is one_hot and out.data["x"][0] is audio
    assert out.data["names"] == ["a", "b", "c", "d"]
    assert type(out.data["x"][1]) is type(clip)
    assert times(out.data["x"][1]).tolist() == [0, 0.5, 1, 1.5, 2]


def test_annotations_can_be_those_of_the_nearest_frame():
    sample = {
        "video": Video(clock(3)),
        "mask": Mask(numbered(3, *SIZE)),
        "instances": Mask(numbered(3, 5, *SIZE)),
        "boxes": boxes(numbered(3, 4)),
        "points": KeyPoints(numbered(3, 17, 2), canvas_size=SIZE),
    }
    out = UpconvertFrameRate(4, method="blend", annotations="nearest")(sample)
    for key in ("mask", "instances", "boxes", "points"):
        assert type(out[key]) is type(sample[key])
        assert out[key].equal(sample[key][[0, 0, 0, 1, 1, 1, 1, 2, 2]])
    assert vars(out["boxes"]) == vars(sample["boxes"])
    assert out["points"].canvas_size == SIZE


def test_a_list_of_targets_follows_as_separate_copies():
    targets = [{"boxes": boxes(torch.ones(n, 4)), "labels": torch.full((n,), n)} for n in (2, 0, 3)]
    _, out = DOUBLE(clock(3), targets)
    assert [target["labels"].tolist() for target in out] == [[2, 2], [2, 2], [], [], [3, 3, 3]]
    assert [len(target["boxes"]) for target in out] == [2, 2, 0, 0, 3]
    out[0]["boxes"].zero_()
    assert out[1]["boxes"].all() and targets[0]["boxes"].all()
    assert out[1]["boxes"].canvas_size == SIZE


def test_a_list_of_plain_boxes_follows():
    _, out = DOUBLE(clock(3), list(2 + 2 * numbered(3, 2, 4)))
    assert torch.stack(out).equal(2 + numbered(5, 2, 4))


def test_a_pair_of_unlike_things_is_not_a_list_by_frame():
    _, (mask, label) = DOUBLE(clock(2), (Mask(numbered(2, *SIZE)), 7))
    assert mask[:, 0, 0].tolist() == [0, 0, 1] and label == 7


def test_what_holds_for_the_whole_clip_is_kept():
    stills = Mask(torch.ones(SIZE)), boxes(torch.ones(1, 4)), tv_tensors.Image(clock(1)[0])
    _, *out = DOUBLE(Video(clock(3)), *stills)
    assert all(new is old for new, old in zip(out, stills, strict=True))


def test_a_batch_keeps_time_after_its_batch_dimensions():
    video, mask = DOUBLE(
        torch.stack([clock(3), 2 * clock(3)]), Mask(numbered(3, *SIZE).repeat(2, 1, 1, 1))
    )
    assert times(video).tolist() == [[0, 0.5, 1, 1.5, 2], [0, 1, 2, 3, 4]]
    assert mask[..., 0, 0].tolist() == [[0, 0, 1, 1, 2]] * 2


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (Mask(torch.ones(2, 5, *SIZE)), r"Mask shaped \(2, 5, 24, 32\).*begin with \(5,\)"),
        (boxes(torch.ones(3, 4)), "BoundingBoxes shaped.*list with an entry for each frame"),
        (KeyPoints(torch.ones(17, 2), canvas_size=SIZE), "KeyPoints shaped"),
        (torch.ones(5, *SIZE), "entry 1 has a value for each of the 5 frames"),
        (torch.ones(5, 2, 4), "keys.*BoundingBoxes"),
        (np.ones((5, *SIZE, 1)), "0 and 1 could both be clips"),
        (clock(5), "make each a tv_tensors.Video"),
        ([Image.new("RGB", SIZE[::-1])] * 5, "could both be clips"),
        ([Mask(torch.ones(SIZE))] * 2, "entry '1.0'.*Mask shaped"),
        (Video(clock(4)), r"same number of frames, got \[4, 5\]"),
    ],
)
def test_what_would_fall_out_of_step_is_refused(extra, message):
    with pytest.raises(ValueError, match=message):
        DOUBLE(Video(clock(5)), extra)


def test_a_list_beside_a_batch_is_refused():
    with pytest.raises(ValueError, match="before batching"):
        DOUBLE(clock(3)[None], [Mask(torch.ones(SIZE))] * 3)


def test_a_sample_without_a_usable_clip_is_refused():
    with pytest.raises(TypeError, match=r"needs a clip.*Tensor\(3, 24, 32\), int"):
        DOUBLE(clock(1)[0], 3)
    with pytest.raises(ValueError, match=r"entry 0 cannot be a clip.*THWC"):
        DOUBLE(Video(clock(3).movedim(1, -1)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: UpconvertFrameRate(0), "factor"),
        (lambda: UpconvertFrameRate(method="best"), "Unknown method"),
        (lambda: RandomSpeed(0), "num_frames"),
        (lambda: RandomSpeed(4, speed=(2, 1)), "speed"),
        (lambda: RandomSpeed(4, speed=(0, 1)), "speed"),
        (lambda: RandomSpeed(4, speed=(1, 2, 3)), "speed"),
        (lambda: RandomSpeed(4, speed=float("nan")), "speed"),
    ],
)
def test_bad_settings_fail_at_once(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("return_type", ["Tensor", "TVTensor"])
def test_it_composes(method, return_type):
    clip = moving_scene(4, 40, 56)
    steps = [v2.CenterCrop(32), UpconvertFrameRate(method=method), v2.RandomHorizontalFlip(1)]
    with tv_tensors.set_return_type(return_type):
        video, mask, label = v2.Compose(steps)(Video(clip), Mask(numbered(4, 40, 56)), 3)
    assert type(video) is Video and label == 3
    assert video.equal(torchfruc.upconvert(clip[..., 4:36, 12:44], method=method).flip(-1))
    assert mask[:, 0, 0].tolist() == [0, 0, 1, 1, 2, 2, 3]


def test_copies_draw_and_compute_the_same(method):
    clip = moving_scene(8, 40, 56)
    transform = v2.Compose([RandomSpeed(4, method=method), UpconvertFrameRate(method=method)])
    results = []
    for twin in (transform, pickle.loads(pickle.dumps(transform)), copy.deepcopy(transform)):
        torch.manual_seed(1)
        results.append(twin(clip))
    assert results[0].equal(results[1]) and results[0].equal(results[2])
    assert not results[0].equal(transform(clip))


def test_gradients_pass_through_a_video():
    clip = clock(2).requires_grad_()
    DOUBLE(Video(clip)).sum().backward()
    assert clip.grad.unique().tolist() == [1.5]


def test_half_speed_is_a_stretch_of_the_doubled_clip(method):
    clip = moving_scene(9, 40, 56)
    doubled = torchfruc.upconvert(clip, 2, method=method)
    for _ in range(4):
        out, mask = RandomSpeed(6, speed=0.5, method=method)(clip, Mask(numbered(9, 40, 56)))
        first = 2 * int(mask[0, 0, 0])
        assert out.equal(doubled[first : first + 6])


def test_speeds_are_log_uniform_and_starts_reach_both_ends():
    transform, clip = speed_change(5), clock(12)
    drawn = torch.stack([times(transform(clip)) for _ in range(400)])
    speeds = drawn.diff()
    torch.testing.assert_close(speeds, speeds[:, :1].expand(-1, 4))
    octaves = speeds[:, 0].log2().sort().values
    assert octaves[0] >= -1 and octaves[-1] <= 1
    assert (octaves - torch.linspace(-1, 1, 400)).abs().max() < 0.2
    assert drawn.min() == 0 and 10.9 < drawn.max() <= 11


def test_one_draw_serves_the_whole_sample():
    for _ in range(10):
        left, right, mask = speed_change(6)(
            Video(clock(20)), Video(clock(20)[..., :16]), Mask(numbered(20, *SIZE))
        )
        assert times(left).equal(times(right))
        assert mask[:, 0, 0].equal(times(left).round().long())


def test_a_short_clip_limits_the_speed_or_is_refused():
    ends = torch.stack([times(speed_change(9)(clock(7)))[[0, -1]] for _ in range(50)])
    assert ends.diff().min() >= 4 and 5.5 < ends.diff().max() <= 6
    assert times(speed_change(9)(clock(5))).tolist() == [k / 2 for k in range(9)]
    assert speed_change(1)(clock(1)).equal(clock(1))
    with pytest.raises(ValueError, match="at least 5 frames, got 4"):
        speed_change(9)(clock(4))


def test_only_the_wanted_frames_are_computed():
    class Counting(torch.nn.Module):
        frames = 0

        def forward(self, frame0, frame1, t):
            self.frames += len(frame0)
            return frame0

    counter = Counting()
    assert len(RandomSpeed(5, speed=1.25, method=counter)(clock(100))) == 5
    assert counter.frames == 3  # the first and the last are source frames


@pytest.mark.parametrize(
    ("count", "length", "loop", "expected"),
    [
        (3, 6, False, [0, 2.5, 5]),
        (5, 2, False, [0, 0.25, 0.5, 0.75, 1]),
        (1, 4, False, [0]),
        (2, 1, False, [0, 0]),
        (4, 3, True, [0, 0.75, 1.5, 1.5]),
    ],
)
def test_uniform_frames_are_evenly_spaced(count, length, loop, expected):
    transform = UniformTemporalResample(count, method="blend", scene_cuts=False, loop=loop)
    assert times(transform(clock(length))).tolist() == expected


def test_uniform_frames_are_those_of_upconvert():
    clip = moving_scene(7, 40, 56)
    assert UniformTemporalResample(5)(clip).equal(torchfruc.upconvert(clip)[::3])


def test_clips_in_other_layouts_and_containers():
    clip, mask = moving_scene(3, *SIZE), Mask(numbered(3, *SIZE))
    expected, array = DOUBLE(clip).movedim(1, -1).numpy(), clip.movedim(1, -1).numpy()
    options = {"method": "blend", "scene_cuts": False}
    out, _ = UpconvertFrameRate(layout="THWC", **options)(array, mask)
    assert np.array_equal(out, expected)
    out, new_mask = UpconvertFrameRate(layout="CTHW", **options)(clip.transpose(0, 1), mask)
    assert np.array_equal(out.movedim(0, -1), expected) and len(new_mask) == 5
    masks, images = DOUBLE([Image.new("P", SIZE[::-1])] * 3, list(map(Image.fromarray, array)))
    assert np.array_equal(np.stack(images), expected) and [m.mode for m in masks] == ["P"] * 5
