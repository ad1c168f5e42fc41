import contextlib
import importlib.util
import os
from pathlib import Path

import levels
import pytest
import torch

import torchfruc

if not torch.cuda.is_available():  # Triton reads this once, and torchvision imports it
    os.environ.setdefault("TRITON_INTERPRET", "1")

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.mps.is_available()


def unavailable(reason):
    """Skip, except in CI, where everything is meant to be there."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def clips():
    """The folder of third-party test footage."""
    folder = os.environ.get("TORCHFRUC_CLIPS")
    if not folder or not Path(folder, "paper").is_dir():
        unavailable("TORCHFRUC_CLIPS does not name the folder of test footage")
    return Path(folder)


@pytest.fixture
def kernels():
    if importlib.util.find_spec("numba") is None:
        unavailable("Numba is not installed")


@pytest.fixture(scope="session", autouse=True)
def lower_level_runs(request, tmp_path_factory):
    """These take minutes, so if their test is selected they start now, beside the others."""
    wanted = any(item.name == "test_lower_instruction_sets" for item in request.session.items)
    names = levels.lower_levels() if wanted and importlib.util.find_spec("numba") else []
    with contextlib.ExitStack() as stack:
        yield {n: stack.enter_context(levels.running(n, tmp_path_factory.mktemp(n))) for n in names}


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    if request.param == "numba":
        request.getfixturevalue("kernels")
    with torchfruc.use_backend(request.param):
        yield request.param


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=torchfruc.list_methods())
def method(request):
    return request.param
