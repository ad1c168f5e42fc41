"""What the backward pass costs: time on the CPU kernels, and memory on the torch ops.

python benchmarks/backward.py
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from reporting import best_of, seconds, table, write_block
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchfruc
from torchfruc.evaluation import moving_scene

METHODS = ("paper", "fast", "quality")
BATCHES = {"8 pairs, 448x256": (8, 256, 448), "1 pair, 1080p": (1, 1080, 1920)}


def time_ratio(model: nn.Module, clip: Tensor) -> float:
    """The time of the backward pass over that of the forward pass."""
    pair = clip[:-1].clone().requires_grad_(), clip[1:].clone().requires_grad_()
    frames = model(*pair)
    backward = partial(torch.autograd.grad, frames, pair, torch.randn_like(frames), True)
    backward()
    best = best_of(3, {0: partial(seconds, partial(model, *pair)), 1: partial(seconds, backward)})
    return best[1] / best[0]


class Ledger(TorchDispatchMode):
    """Counts the bytes of the tensors that are alive, inside the custom ops too."""

    def __init__(self, *inputs: Tensor) -> None:
        super().__init__()
        self.sizes = {x.untyped_storage()._cdata: 0 for x in inputs}
        self.peak = 0

    def __torch_dispatch__(
        self, op: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if isinstance(op, torch._ops.OpOverload) and op.namespace == "torchfruc":
            with self:
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args)
        result = op(*args, **kwargs or {})
        for storage in (x.untyped_storage() for x in tree_leaves(result) if isinstance(x, Tensor)):
            if storage._cdata not in self.sizes:
                self.sizes[storage._cdata] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, storage._cdata)
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


def memory(model: nn.Module) -> tuple[int, int, int]:
    """The bytes kept between the passes besides the frames, and the most in each pass."""
    a, b = (torch.empty(1, 3, 1080, 1920, device="meta", requires_grad=True) for _ in range(2))
    with Ledger(a, b) as ledger:
        frame = model(a, b)
        kept, forward, ledger.peak = sum(ledger.sizes.values()) - frame.nbytes, ledger.peak, 0
        frame.backward(torch.empty_like(frame))
    return kept, forward, ledger.peak


def main() -> None:
    clips = [moving_scene(pairs + 1, *size) / 255 for pairs, *size in BATCHES.values()]
    rows = []
    for name in METHODS:
        model = torchfruc.get_method(name)
        ratios = [f"{time_ratio(model, clip):.1f}" for clip in clips]
        rows.append([f"`{name}`", *ratios, *(f"{size / 2**20:.0f}" for size in memory(model))])
    sizes = (f"{name} (MiB)" for name in ("kept", "forward peak", "backward peak"))
    headings = ["method", *(f"time: {name}" for name in BATCHES), *sizes]
    text = table(headings, rows)
    write_block("backward", text)


if __name__ == "__main__":
    main()
