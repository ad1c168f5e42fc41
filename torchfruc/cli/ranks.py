"""Sharing work between the processes that ``torchrun`` starts."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

T = TypeVar("T")


def rank_device(device: str) -> str:
    """Give each local rank its own GPU, unless one is named."""
    if device == "cuda" and _under_torchrun():
        import torch

        return f"cuda:{int(os.environ['LOCAL_RANK']) % max(1, torch.cuda.device_count())}"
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
