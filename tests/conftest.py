import importlib.util
import os
import re
from pathlib import Path

import pytest
import torch

import torchfruc

if not torch.cuda.is_available():  # Triton reads this once, and torchvision imports it
    os.environ.setdefault("TRITON_INTERPRET", "1")

# Each device that is present, and the back end that takes its tensors to kernels.
KERNELS = {"cpu": "numba"}
if torch.cuda.is_available():
    KERNELS["cuda"] = "triton" if importlib.util.find_spec("triton") else "auto"
if torch.mps.is_available():
    KERNELS["mps"] = "auto"

# What no install can mend. In CI, any other reason to skip is a failure.
BEYOND_CI = re.compile(r"\bGPUs?\b|\bMPS\b|this processor|(this|later) torch")
MOST_WORKERS = 4  # each holds its own torch


@pytest.hookimpl(wrapper=True)
def pytest_cmdline_main(config):
    """Run the whole suite on several workers, unless `-n` says otherwise."""
    option, cores = config.option, min(os.cpu_count() or 1, MOST_WORKERS)
    unset = getattr(option, "numprocesses", 0) is None and not hasattr(config, "workerinput")
    if unset and cores > 1 and not (option.file_or_dir or option.usepdb or option.collectonly):
        option.numprocesses, option.dist = cores, "worksteal"
    return (yield)


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # threads that wait for a busy core spin
        os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
        torch.set_num_threads(1)


def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left with them at the end."""
    items.sort(key=lambda item: item.get_closest_marker("long") is None)


def refuse_skip(report):
    skipped = report.skipped and not hasattr(report, "wasxfail")
    if skipped and os.environ.get("CI") and not BEYOND_CI.search(reason := report.longrepr[2]):
        report.outcome, report.longrepr = "failed", f"Nothing may be missing in CI. {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return refuse_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return refuse_skip((yield))


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def clips():
    """The folder of third-party test footage."""
    folder = os.environ.get("TORCHFRUC_CLIPS")
    if not folder or not Path(folder, "paper").is_dir():
        pytest.skip("TORCHFRUC_CLIPS does not name the folder of test footage")
    return Path(folder)


@pytest.fixture
def kernels():
    if importlib.util.find_spec("numba") is None:
        pytest.skip("Numba is not installed")


@pytest.fixture(params=["torch", "numba"])
def backend(request):
    if request.param == "numba":
        request.getfixturevalue("kernels")
    with torchfruc.use_backend(request.param):
        yield request.param


@pytest.fixture(params=list(KERNELS))
def device(request):
    return torch.device(request.param)


@pytest.fixture(params=["torch", "kernels"])
def device_backend(request, device):
    """Like `backend`, but with the kernels that suit `device`: Numba takes only CPU tensors."""
    name = "torch" if request.param == "torch" else KERNELS[device.type]
    if name == "numba":
        request.getfixturevalue("kernels")
    with torchfruc.use_backend(name):
        yield name


@pytest.fixture(params=torchfruc.list_methods())
def method(request):
    return request.param
