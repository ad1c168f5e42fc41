"""A later torch or Numba may drop a private part that we use. Results must stay right."""

from processes import finish, start

WITHOUT_TORCHS_PARTS = """
import pkgutil, torchfruc, torch
find, pkgutil.resolve_name = pkgutil.resolve_name, lambda name: find("torch:gone")
from torchfruc import private
pkgutil.resolve_name = find
assert not private.HAS_AUTOGRAD and private.transforms_active()

torch.manual_seed(0)
a = torch.rand(1, 1, 24, 32)
b, change = a.roll(4, -1), torch.rand_like(a)
for name in ("paper", "quality"):
    model = torchfruc.get_method(name)
    assert (model(a, b) - a.roll(2, -1))[..., 8:24].abs().max() < 0.02
    assert torchfruc.upconvert(torch.cat([a, b]).mul(255).byte(), method=name).shape[0] == 3
    motion = model.estimate(a, b)
    render = lambda frame: model.render(frame, b, motion, 0.5)
    forward = torch.func.jvp(render, (a,), (change,))[1].sum()
    backward = (torch.func.grad(lambda frame: render(frame).sum())(a) * change).sum()
    assert forward > 100 and torch.isclose(forward, backward, rtol=1e-3)

vectors, t = torch.zeros(1, 2, 3, 4), torch.tensor([0.25])
torch.ops.torchfruc.obmc(a.requires_grad_(), b, vectors, t, [8, 8], 2).sum().backward()
assert torch.allclose(a.grad, torch.tensor(0.75))
"""

WITHOUT_NUMBAS_PARTS = """
import numba.core.imputils, torch, torchfruc
del numba.core.imputils.iternext_impl
frame = torch.rand(1, 24, 24)
assert torchfruc.interpolate(frame, frame).equal(frame)
"""


def test_without_the_private_parts_of_torch():
    finish(start(WITHOUT_TORCHS_PARTS))


def test_a_numba_that_cannot_be_extended_leaves_the_torch_ops(kernels):
    assert "Using the slower torch ops" in finish(start(WITHOUT_NUMBAS_PARTS))[1]
