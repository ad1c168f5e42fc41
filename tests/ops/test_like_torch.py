"""A call behaves as one of torch's own ops would."""

import gc
import weakref

import numpy as np
import pytest
import torch
from pictures import steady
from PIL import Image
from torch.utils._pytree import tree_leaves

import torchfruc
from torchfruc import interpolate, resample, upconvert, upconvert_stream


def tensors_of(value):
    if hasattr(value, "__dataclass_fields__"):
        value = list(vars(value).values())
        return [tensor for part in tree_leaves(value) for tensor in tensors_of(part)]
    return [value] if torch.is_tensor(value) else []


@pytest.mark.parametrize("dtype", [torch.uint8, torch.float32])
def test_inputs_and_results_can_be_resized(method, dtype):
    clip = steady(4, height=136, width=160, channels=4).to(dtype).clone()
    t, model = torch.tensor([0.3]), torchfruc.get_method(method)
    motion = model.estimate(clip[:1], clip[1:2])
    results = [
        interpolate(clip[:1], clip[1:2], t, method=method),
        upconvert(clip, 2.5, method=method, alpha=True),
        model.render(clip[:1], clip[1:2], motion, t),
        *list(upconvert_stream(clip, method=method))[:2],
        *tensors_of(motion),
    ]
    if dtype.is_floating_point and not model.copies_frames:
        leaf = clip[:1].clone().requires_grad_()
        results += torch.autograd.grad(model(leaf, clip[1:2]).sum(), leaf)
    assert all(tensor.untyped_storage().resizable() for tensor in (clip, t, *results))


def test_freeing_a_result_runs_no_python_that_could_swallow_an_interrupt():
    def finalizers():
        return sum(type(x) is weakref.finalize for x in gc.get_objects())

    clip = steady(4, height=240, width=320, channels=3)
    upconvert(clip)
    before = finalizers()
    kept = upconvert(clip), torchfruc.PyramidFRUC().estimate(clip[:-1], clip[1:])
    assert finalizers() == before and len(kept[0]) == 7


def test_the_profiler_shows_each_op():
    clip = steady(3, channels=3)
    expected = upconvert(clip)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        assert upconvert(clip).equal(expected)
    names = {event.name.removeprefix("torchfruc::") for event in profile.events()}
    assert {"guide", "cut_evidence", "follow_motion", "find_objects", "obmc_tiles"} <= names


@pytest.mark.parametrize("t", [3.0, -0.1, float("nan")])
def test_a_time_out_of_range_is_refused_in_graphs_and_under_vmap(t):
    torch.compiler.reset()
    (a, b), model = steady(2, height=24, width=32)[:, None] / 255, torchfruc.get_method("fast")
    good = torch.tensor([0.5])

    def in_clip(a, b, t):
        return resample(torch.cat([a, b]), t, method=model)

    for call in (
        torch.compile(model, fullgraph=True, backend="aot_eager"),
        torch.compile(in_clip, fullgraph=True, backend="aot_eager"),
        torch.export.export(model, (a, b, good)).module(),
        lambda a, b, t: torch.vmap(model, (None, None, 0))(a, b, t[None])[0],
    ):
        assert call(a, b, good).equal(model(a, b))
        with pytest.raises(ValueError, match="Each time t must be from 0 to 1"):
            call(a, b, torch.tensor([t]))


def containers(clip):
    """The clip in each form that torch cannot view as one (N, C, H, W) tensor."""
    array = clip.numpy().copy()
    array.flags.writeable = False
    images = [Image.fromarray(frame) for frame in array.transpose(0, 2, 3, 1)]
    return {
        "read-only array": (array, None),
        "byte-swapped array": (array.astype(">u2"), None),
        "list of tensors": (list(clip), None),
        "list of images": (images, None),
        "batch with channels first": (clip.transpose(0, 1)[None].repeat(2, 1, 1, 1, 1), "CTHW"),
    }


@pytest.mark.parametrize("kind", containers(torch.zeros(1, 3, 8, 8, dtype=torch.uint8)))
def test_a_few_frames_of_a_long_clip_read_no_others(kind, monkeypatch):
    clip = steady(40, 1, 0, height=24, width=32, channels=3)
    held, layout = containers(clip)[kind]
    stack = torchfruc._inputs.containers.open_clip(held, layout)
    asked = []
    read = type(stack).read
    monkeypatch.setattr(type(stack), "read", lambda *args: asked.append(args[1]) or read(*args))
    result = resample(held, [20.5, 30], layout=layout, method="paper")
    assert [number for number in asked[0] if number < 40] == [19, 20, 21, 22, 30]
    assert len(asked) == 1

    frames = torchfruc._inputs.containers.open_clip(result, layout).whole()
    expected = resample(clip, [20.5, 30], method="paper")
    assert (frames.int() == expected).all()


def test_oversize_frames_are_refused_before_they_are_copied():
    # Copying any of these would take terabytes.
    shape = 100_000, 1, 2000, 20000
    for clip in (
        np.broadcast_to(np.uint8(0), shape),
        [torch.zeros((), dtype=torch.uint8).expand(shape[1:])] * 10_000,
        [Image.new("1", (20000, 2000))] * 10_000,
    ):
        with pytest.raises(ValueError, match="limit"):
            upconvert(clip)
    wide = torch.zeros(()).expand(1, 2, 2, 20000)
    with pytest.raises(ValueError, match="limit"):
        torchfruc.warp(wide, wide)


def test_an_impossible_output_is_refused_before_it_is_planned(monkeypatch):
    monkeypatch.delattr(torchfruc.rate.clips, "even_times")
    clip = torch.zeros((), dtype=torch.uint8).expand(100_000, 3, 4320, 7680)
    with pytest.raises(RuntimeError, match="allocate"):
        upconvert(clip, 1000)


def test_a_long_gap_is_refused_before_it_is_planned(monkeypatch):
    monkeypatch.delattr(torchfruc.rate.timeline, "check_order")  # which planning a pair calls
    frame = torch.zeros(3, 16, 16)
    with pytest.raises(ValueError, match="timestamps are in seconds"):
        list(upconvert_stream([(frame, 0), (frame, 40000)], fps=60))


def test_a_stream_yields_what_it_has_before_it_raises_its_sources_error():
    clip, received = steady(12, 1, 0, height=24, width=32), []

    def camera():
        yield from clip
        raise ConnectionError

    with pytest.raises(ConnectionError):
        received.extend(upconvert_stream(camera()))
    assert torch.stack(received).equal(upconvert(clip))


@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 17),
        ({"max_memory": 1}, 3),
        ({"max_memory": 1, "fps": 2}, 4),
        ({"max_memory": 1, "replace_repeats": True}, 6),
    ],
)
def test_a_streams_delay_is_as_documented(options, most):
    clip, read = steady(40, 1, 0, height=16, width=16), []

    def source():
        for number, frame in enumerate(clip):
            read.append(number)
            yield frame, number

    delays = [len(read) - int(time) for _, time in upconvert_stream(source(), **options)]
    assert max(delays) == most


@pytest.mark.parametrize("rescale", [lambda x: 2 * x - 1, lambda x: (x - 0.45) / 0.22])
def test_blur_in_linear_light_refuses_normalised_frames(rescale):
    clip = steady(3, height=24, width=32) / 255
    with pytest.raises(ValueError, match="gamma=1"):
        torchfruc.motion_blur(rescale(clip))
    blurred = torchfruc.motion_blur(rescale(clip), gamma=1, method="blend")
    expected = rescale(torchfruc.motion_blur(clip, gamma=1, method="blend"))
    torch.testing.assert_close(blurred, expected, atol=0.02, rtol=0)


def test_blur_takes_the_ringing_of_a_bicubic_resize():
    edges = (torch.rand(2, 1, 12, 16) > 0.5).float()
    clip = torch.nn.functional.interpolate(edges, scale_factor=2, mode="bicubic", antialias=True)
    assert clip.min() < -0.1
    assert torchfruc.motion_blur(clip, method="blend").isfinite().all()
