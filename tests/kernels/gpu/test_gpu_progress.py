"""The notice that GPU kernels are being compiled."""

from types import SimpleNamespace

from processes import finish, start

from torchfruc._kernels.gpu.runtime import progress

BUILD_ONE_KERNEL = """
import sys, torch
sys.path.append({benchmarks!r})
from launches import build, record
from torchfruc._kernels.gpu.runtime.progress import announce_compilation

costs = torch.empty(1, 4, 4, dtype=torch.int32, device="meta")
(launch,) = record(lambda: torch.ops.torchfruc.bilateral_weights(costs, 0.7, 0.5))
build(launch, "sm_80")
print("next run", file=sys.stderr, flush=True)
launch.kernel.device_caches.clear()  # as in a new process, with the same cache on disk
announce_compilation()
build(launch, "sm_80")
"""


def test_a_build_is_announced_and_a_load_from_the_cache_is_not(tmp_path, pytestconfig):
    script = BUILD_ONE_KERNEL.format(benchmarks=str(pytestconfig.rootpath / "benchmarks"))
    _, errors = finish(start(script, TRITON_INTERPRET=0, TRITON_CACHE_DIR=tmp_path))
    first, second = errors.split("next run")
    assert "torchfruc: compiling GPU kernels" in first and "compiling" not in second


def test_notices_are_spaced_and_count_only_our_kernels(monkeypatch, capsys):
    heard = []
    listener = progress.CompileNotices(lambda **event: heard.append(event))
    for now, module in ((0, "users"), (1, "torchfruc.a"), (3, "torchfruc.b"), (7, "torchfruc.c")):
        monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda now=now: now))
        listener(src=SimpleNamespace(fn=SimpleNamespace(__module__=module)), cache_hit=False)
    first, second = capsys.readouterr().err.splitlines()
    assert "Later runs reuse them" in first and "3 done so far" in second
    assert len(heard) == 4
