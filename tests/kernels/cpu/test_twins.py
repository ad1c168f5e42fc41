"""Each kernel against its torch op, on inputs chosen to reach the edges."""

import ctypes
import dataclasses
import mmap
import random
import sys

import pytest
import torch
from pictures import as_dtype, gap, luma_of, steady
from scenes import crowded, crowded_clip, linked
from thresholds import SWEEPS
from tiles import tiles_scene

import torchfruc
from torchfruc import ops

pytestmark = pytest.mark.usefixtures("kernels")

SIZES = [(1, 1), (7, 5), (8, 9), (3, 130), (131, 2), (37, 47), (48, 48), (65, 66), (97, 143)]


def both(function, *args, **options):
    results = []
    for backend in ("numba", "torch"):
        with torchfruc.use_backend(backend):
            results.append(function(*args, **options))
    return results


def hard_pairs(height, width, channels=1):
    """A pan under a static patch, unrelated noise, extremes and a still."""
    moving = steady(2, 5, -3, height=height, width=width, channels=channels)
    moving[..., height // 3 : height // 2, width // 4 : width // 2] = 250
    noise = torch.randint(256, moving.shape, dtype=torch.uint8)
    pairs = torch.stack([moving, noise, noise // 128 * 255, moving[[0, 0]]], dim=1)
    return pairs[0], pairs[1]


def assert_same_analysis(ours, spec):
    for direction in ("forward", "backward"):
        assert getattr(ours, direction).vectors.equal(getattr(spec, direction).vectors)
        assert getattr(ours, direction).costs.equal(getattr(spec, direction).costs)
    for name in ("picture", "relit", "luma0", "luma1", "static"):
        assert getattr(ours, name).equal(getattr(spec, name)), name
    for name in vars(spec.objects) if spec.objects else ():
        assert getattr(ours.objects, name).equal(getattr(spec.objects, name)), name
    assert ours.paths.offsets.equal(spec.paths.offsets)
    assert gap(ours.paths.weights, spec.paths.weights) < 1e-6
    assert gap(ours.frame, spec.frame) <= 1


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("name", ["fast", "quality"])
def test_pyramid_analysis(name, size):
    a, b = hard_pairs(*size)
    assert_same_analysis(*both(torchfruc.get_method(name).analyze, a, b, torch.rand(4)))
    assert torch.equal(*both(ops.detect_cuts, a, b))


@pytest.mark.parametrize(
    ("name", "width"), [("fast", 237), ("fast", 1030), ("quality", 237), ("quality", 1030)]
)
def test_a_scene_with_something_for_every_stage(name, width):
    a, b = (crowded(k, 195, width)[None] for k in (0, 1))
    ours, spec = both(torchfruc.get_method(name).analyze, a, b, 0.4)
    assert spec.relit.all() and spec.picture[0, 1] == 12 and spec.static[..., 12:, :].any()
    assert name == "fast" or spec.objects.found.any()
    assert_same_analysis(ours, spec)


def assert_same_links(model, clip, gaps=None):
    ours, spec = both(linked, model, clip, gaps)
    for name in ("acceleration", "static", "fade"):
        assert getattr(ours, name).equal(getattr(spec, name)), name
    assert ours.neighbours.scales.equal(spec.neighbours.scales)
    assert gap(*both(model.render, clip[:-1], clip[1:], spec, 0.4)) <= 1
    return spec


@pytest.mark.parametrize("name", ["fast", "quality"])
def test_a_clip_with_something_for_every_stage(name):
    motion = assert_same_links(torchfruc.get_method(name), crowded_clip(195, 237))
    noisy, text = motion.static[:, 0, 30:70, 150:153], motion.fade[1, 0, 90:]
    assert noisy.any() and (text == 255).any() and ((text > 0) & (text < 255)).any()


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_links_at_any_size(size):
    a, b = hard_pairs(*size)
    gaps = torch.tensor([[1, 0], [0.5, 3], [0, 1], [1, 1], [5, 0.2], [1, 1], [0, 0]])
    assert_same_links(torchfruc.get_method("fast"), torch.stack([a, b], 1).flatten(0, 1), gaps)


@pytest.mark.parametrize("block", [8, 16])
def test_every_rule_of_painting(block):
    for dtype, steps in [(torch.uint8, (1, 1)), (torch.float32, (1, 1)), (torch.uint8, (2, 2))]:
        given = tiles_scene((43, 59), block, dtype, steps)
        assert gap(*both(torch.ops.torchfruc.obmc_tiles, *given)) <= (
            2e-5 if dtype.is_floating_point else 1
        )


@pytest.mark.parametrize("sweep", SWEEPS)
def test_each_side_of_the_rarer_thresholds(sweep):
    assert all(map(torch.equal, *both(sweep, "cpu")))


def test_an_infinite_pixel_spoils_the_same_pixels():
    a, b = steady(2, 3, 1)[:, None] / 255
    model = torchfruc.get_method("fast")
    motion, b[..., 30, 40] = model.estimate(a, b), torch.inf
    ours, spec = both(model.render, a, b, motion, 0.3)
    assert ours.allclose(spec, atol=2e-5, equal_nan=True)


def test_a_busy_real_pair(clips):
    a, _, b = luma_of(clips / "paper" / "football_cif.mp4", 3)[:, None, :, 40:240, 60:290]
    assert_same_analysis(*both(torchfruc.PyramidFRUC().analyze, a, b))


@pytest.mark.parametrize("seed", range(4))
def test_acceleration(seed):
    rng = random.Random(seed)
    block, grid = rng.choice([8, 16]), (rng.randint(1, 20), rng.randint(1, 9))
    vectors = torch.randint(-20, 21, (2, 5, 2, *grid)) / 4 * rng.choice([1, 9])
    geometry = (block, block), (grid[0] * block, grid[1] * block)
    fields = [ops.MotionField(v[1:4], v[1:4, 0], *geometry) for v in vectors]
    gaps = torch.tensor([[1, 1], [0.5, 3], [0, 1]])
    ours, spec = both(ops.measure_acceleration, *fields, vectors[1, :1], vectors[0, 4:], gaps)
    assert ours.equal(spec)
    assert ours[:2].any()
    assert not ours[2].any()
    paths = both(ops.trace, *fields, torch.rand(3), acceleration=ours)
    assert paths[0].offsets.equal(paths[1].offsets)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float32], ids=str)
@pytest.mark.parametrize("name", ["paper", "quality"])
def test_rendering_at_each_depth_and_subsampling(name, dtype):
    model = torchfruc.get_method(name)
    a, b = (as_dtype(frames, dtype) for frames in hard_pairs(45, 107, channels=3))
    assert all(map(torch.equal, *both(ops.luma, a, b)))
    motion, t = model.estimate(a, b), torch.rand(4)
    for down, across in [(1, 1), (2, 2), (1, 2), (2, 1), (1, 4), (4, 4)]:
        planes = a[..., ::down, ::across], b[..., ::down, ::across]
        assert gap(*both(model.render, *planes, motion, t)) <= (
            2e-5 if dtype.is_floating_point else 1
        )


def test_luma_of_a_clip_whose_range_changes():
    clip = torch.rand(6, 3, 9, 21)
    clip[3] *= 7
    clip[4, 0, 0, :3] = torch.tensor([torch.nan, torch.inf, -3e38])
    assert all(map(torch.equal, *both(ops.luma, clip[:-1], clip[1:])))


def fenced(frames, side):
    """A copy that touches an unreadable page, so that a stray load ends the process."""
    page = mmap.PAGESIZE
    room = -(-frames.nbytes // page) * page
    memory = torch.frombuffer(mmap.mmap(-1, room + 2 * page), dtype=torch.uint8)
    for start in (0, page + room):
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(memory.data_ptr() + start), page, 0) == 0
    start = page if side == "start" else page + room - frames.nbytes
    return memory[start : start + frames.nbytes].view(frames.dtype).view(frames.shape).copy_(frames)


def scrambled(field):
    wild = torch.tensor([0, 3.3, -7, 40, -90, 1e9, -1e9, torch.nan, torch.inf])
    return dataclasses.replace(field, vectors=wild[torch.randint(len(wild), field.vectors.shape)])


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("side", ["start", "end"])
@pytest.mark.parametrize("size", [(1, 1), (9, 17), (37, 48), (40, 65)], ids=str)
@pytest.mark.parametrize("channels", [1, 3])
def test_no_vector_reads_outside_the_frames(channels, size, side):
    a, b = (fenced(frames, side) for frames in hard_pairs(*size, channels))
    assert torch.equal(*both(ops.detect_cuts, a, b))
    for name in ("paper", "quality"):
        model = torchfruc.get_method(name)
        motion = model.estimate(a, b)
        fields = {
            k: scrambled(v) for k, v in vars(motion).items() if isinstance(v, ops.MotionField)
        }
        assert gap(*both(model.render, a, b, dataclasses.replace(motion, **fields), 0.3)) <= 1
    assert torch.equal(*both(ops.static_mask, a, b, fields["forward"], fields["backward"]))
    wild = fields["forward"], fields["backward"]
    picture = torch.tensor([[-5, 3, 2**30, 9], [7, 7, 2, 2], [0, 0, 40, 30], [99, 0, 9, 99]]).int()
    found = both(ops.find_objects, a, b, *wild, picture=picture)
    assert found[0].seeds.equal(found[1].seeds) and found[0].masks.equal(found[1].masks)
    scene = {"picture": picture, "relit": torch.ones(4).bool(), "objects": found[0]}
    pairs = (a, b), *wild, (b[:1], a[:1]), (a[:1], b[:1]), torch.ones(4, 2)
    assert all(map(torch.equal, *both(ops.find_overlays, *pairs, picture=picture)))
    assert all(map(torch.equal, *both(ops.match_light, a, b, picture=picture)))
    assert torch.equal(*(f[0].vectors for f in both(ops.pyramid_search, a, b, picture=picture)))
    assert gap(*both(model.render, a, b, dataclasses.replace(motion, **scene), 0.3)) <= 1
    assert torch.equal(*(f.costs for f in both(ops.bilateral_sad, a, b, fields["forward"])))


@pytest.mark.parametrize("name", ["paper", "fast", "quality"])
def test_thread_count_changes_nothing(name):
    clip = steady(4, 3, 1, height=300, width=120, channels=3) / 255
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append(torchfruc.upconvert(clip, method=name))
    finally:
        torch.set_num_threads(threads)
    assert all(result.equal(results[0]) for result in results)


@pytest.mark.parametrize("name", ["fast", "quality"])
def test_sixteen_threads_share_one_pair(name):
    a, b = (crowded(k, 600, 1100) for k in (0, 1))
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 16):
            torch.set_num_threads(count)
            results.append(torchfruc.get_method(name).analyze(a, b))
    finally:
        torch.set_num_threads(threads)
    assert_same_analysis(*results)
    assert results[0].frame.equal(results[1].frame)
