import pytest
import torch

from torchfruc.evaluation import moving_scene, psnr


def test_the_scene_depends_on_its_seed_alone(scene):
    state = torch.get_rng_state()
    assert moving_scene(3, 72, 96).equal(scene[:3])
    assert not moving_scene(3, 72, 96, seed=1).equal(scene[:3])
    assert torch.get_rng_state().equal(state)


def test_speed_skips_frames(scene):
    assert moving_scene(3, 72, 96, speed=4).equal(scene[::4])


def test_every_frame_moves_and_none_is_a_cut(scene):
    change = psnr(scene[1:], scene[:-1])
    assert change.min() > 20 and change.max() < 40


@pytest.mark.parametrize("size", [(1, 1), (2, 50), (51, 7)])
def test_any_size_works(size):
    clip = moving_scene(2, *size)
    assert clip.shape == (2, 3, *size) and clip.dtype == torch.uint8 and clip.any()


@pytest.mark.parametrize("shape", [(0, 8, 8), (2, 0, 8), (2, 16000, 16000)])
def test_bad_sizes_are_refused(shape):
    with pytest.raises(ValueError):
        moving_scene(*shape)
