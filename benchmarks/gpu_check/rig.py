"""The device under test, and the frames and calls that all parts share."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchfruc
from torchfruc.evaluation import moving_scene

METHODS = ("paper", "fast", "quality")
_BACKLOG_SECONDS = 0.5  # far longer than the Python of any call that is tested behind it


class Rig:
    """The first GPU or, in a rehearsal, the CPU with small frames.

    `torch.cpu` has streams and events that do nothing, so a rehearsal runs nearly every line.

    Attributes:
        api: `torch.cuda` or `torch.cpu`.
        full_size, training_size, odd_size: Heights and widths of frames.
        training_pairs: How many pairs make a training batch.
    """

    def __init__(self, rehearsal: bool) -> None:
        self.rehearsal = rehearsal
        self.device = torch.device("cpu") if rehearsal else torch.device("cuda", 0)
        self.api: Any = torch.get_device_module(self.device)
        self.full_size = (54, 96) if rehearsal else (1080, 1920)
        self.training_size = (32, 32) if rehearsal else (224, 224)
        self.odd_size = (35, 67) if rehearsal else (271, 483)
        self.training_pairs = 4 if rehearsal else 256
        self._backlog: tuple[Tensor, int] | None = None

    def clip(self, count: int, size: tuple[int, int], dtype: torch.dtype = torch.float32) -> Tensor:
        """Return `count` RGB frames on the device. Past 33 frames, the scene starts again."""
        frames = moving_scene(min(count, 33), *size)
        frames = frames[torch.arange(count) % len(frames)]
        if dtype.is_floating_point:
            # At black and white, rounding would decide which pixels are clipped and lose gradient.
            frames = 0.2 + 0.6 * frames / 255
        return frames.to(dtype).to(self.device)

    def free_memory(self) -> int:
        """Return how many bytes the device has free."""
        return 1 << 32 if self.rehearsal else torch.cuda.mem_get_info(self.device)[0]

    def seconds(self, work: Callable[[], object]) -> float:
        """Return how long a call takes, until the device has finished it."""
        self.api.synchronize()
        started = time.perf_counter()
        work()
        self.api.synchronize()
        return time.perf_counter() - started

    def fall_behind(self) -> Any:
        """Queue half a second of work on the current stream, and return an event at its end."""
        if self._backlog is None:
            side = 64 if self.rehearsal else 8192
            matrix = torch.rand(side, side, device=self.device)
            each = min(self.seconds(lambda: matrix @ matrix) for _ in range(2))
            # The host would wait if thousands of launches filled the driver's queue.
            self._backlog = matrix, min(math.ceil(_BACKLOG_SECONDS / each), 300)
        matrix, count = self._backlog
        for _ in range(count):
            torch.mm(matrix, matrix)
        event = self.api.Event()
        event.record()
        return event

    def capture(self, work: Callable[[], Tensor]) -> tuple[Callable[[], object], Tensor]:
        """Warm a call up and capture it. Return the replay, and the tensor that it fills."""
        result = work()
        if self.rehearsal:
            return lambda: result.copy_(work()), result
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            result = work()
        return graph.replay, result


def pairs(clip: Tensor, method: str = "quality", t: Any = 0.5, **options: Any) -> Tensor:
    """Return the frame at time `t` of each pair of a clip."""
    return torchfruc.interpolate(clip[:-1], clip[1:], t, method=method, **options)


def doubled(clip: Tensor, method: str = "quality", **options: Any) -> Tensor:
    """Return a clip at twice its rate. Unlike `pairs`, this looks for cuts and uses neighbours."""
    return torchfruc.upconvert(clip, 2, method=method, **options)


def gradient(clip: Tensor, method: str = "quality", **options: Any) -> Tensor:
    """Return a clip's gradient through `pairs`. Its own frames serve as the incoming gradient."""
    clip = clip.detach().requires_grad_()
    return torch.autograd.grad(pairs(clip, method, **options), clip, clip[1:].detach())[0]


def difference(a: Tensor, b: Tensor) -> float:
    """Return the largest difference between two tensors, or NaN if either has one."""
    if (a.shape, a.dtype) != (b.shape, b.dtype):
        return math.inf
    return (a.cpu().float() - b.cpu().float()).abs().max().item()
