"""Sharing work between the processes that ``torchrun`` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

T = TypeVar("T")


def rank_device(device: str) -> str:
    """Turn "cuda" into this process's own GPU under ``torchrun``. Other devices stay as given."""
    if device == "cuda" and _under_torchrun():
        import torch

        local_rank = int(os.environ["LOCAL_RANK"])
        gpu_count = max(1, torch.cuda.device_count())
        return f"cuda:{local_rank % gpu_count}"  # with more ranks than GPUs, they share
    return device


@contextmanager
def share(items: list[T]) -> Iterator[list[T]]:
    """Give this process's part of a list that every rank has, and wait for the others after it.

    ``torchrun`` stops all ranks when one exits with an error, so none may exit early.
    """
    if not _under_torchrun():
        yield items
        return
    import torch.distributed as dist

    # The barrier must outlast the slowest rank's share, which can be days of video.
    dist.init_process_group("gloo", timeout=timedelta(days=30))
    try:
        yield items[dist.get_rank() :: dist.get_world_size()]
    except Exception:
        dist.barrier()
        raise
    else:
        dist.barrier()
    finally:
        dist.destroy_process_group()


def _under_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ
