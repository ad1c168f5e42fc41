"""Real DataLoader workers, started after the parent has used its kernels, threads and decoders."""

import multiprocessing
import threading
from typing import NamedTuple
from unittest import mock

import pytest
import torch
from torch.utils.data import DataLoader

import torchfruc
from torchfruc.datasets import TransformedDataset, VideoClipDataset
from torchfruc.evaluation.synthetic import moving_scene
from torchfruc.transforms import RandomSpeed, UpconvertFrameRate

HANG_SECONDS = 300  # long enough to compile every kernel


class Report(NamedTuple):
    clips: dict
    torch_threads: int
    kernel_threads: int
    started_cuda: bool


class EveryMethod:
    """Runs each method's transforms, and reports on the process that did it."""

    def __init__(self):
        self.transforms = {
            name: (UpconvertFrameRate(method=name), RandomSpeed(4, method=name))
            for name in torchfruc.list_methods()
        }

    def __call__(self, clip):
        # Without a GPU CUDA never starts, so the attempt is what to look for.
        with mock.patch("torch.cuda._lazy_init") as start_cuda:
            clips = {name: torch.cat([t(clip) for t in ts]) for name, ts in self.transforms.items()}
        helpers = sum(thread.name.startswith("torchfruc") for thread in threading.enumerate())
        started = start_cuda.called or torch.cuda.is_initialized()
        return Report(clips, torch.get_num_threads(), helpers, started)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def loader(dataset, start="fork", **options):
    if start not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform cannot {start}")
    options |= {"multiprocessing_context": start, "timeout": HANG_SECONDS}
    return DataLoader(dataset, batch_size=None, num_workers=2, **options)


@pytest.mark.usefixtures("two_threads", "kernels")
@pytest.mark.parametrize("persistent", [False, True])
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_give_the_parents_values_on_one_thread(write_video, start, persistent):
    path, _ = write_video("a.mp4", moving_scene(20, 144, 176))
    dataset = TransformedDataset(VideoClipDataset(path, 5), EveryMethod(), seed=0)
    expected = list(dataset)
    assert expected[-1].kernel_threads > 0  # the parent's pool is running when the workers start

    workers = loader(dataset, start, persistent_workers=persistent)
    for _ in range(1 + persistent):
        for report, parents in zip(workers, expected, strict=True):
            torch.testing.assert_close(report.clips, parents.clips, rtol=0, atol=0)
            assert (report.torch_threads, report.kernel_threads) == (1, 0)
            assert not report.started_cuda


@pytest.mark.parametrize("name", ["a.mp4", "a.ts"])
def test_a_decoder_opened_before_the_fork_stays_the_parents(write_video, name):
    path, frames = write_video(name, moving_scene(24, 48, 64))
    from torchfruc.video.reading.reader import VideoReader

    dataset = VideoClipDataset(path, 4)
    assert dataset[1].equal(frames[4:8])
    with VideoReader(path) as video:
        pictures = iter(video)
        read = [next(pictures).rgb() for _ in range(5)]
        assert torch.cat(list(loader(dataset))).equal(frames)
        read += [picture.rgb() for picture in pictures]
    assert torch.stack([torch.from_numpy(frame) for frame in read]).equal(frames)
    assert dataset[2].equal(frames[8:12])


@pytest.mark.parametrize("persistent", [False, True])
def test_draws_differ_by_worker_and_epoch_and_repeat_with_the_seed(persistent):
    dataset = TransformedDataset([moving_scene(12, 48, 64)] * 4, RandomSpeed(4, method="blend"))

    def two_epochs():
        torch.manual_seed(3)
        workers = loader(dataset, persistent_workers=persistent)
        return torch.stack([*workers, *workers])

    clips = two_epochs()
    assert len(clips.unique(dim=0)) == 8
    assert clips.equal(two_epochs())
