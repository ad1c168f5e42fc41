"""Imports point down the layers of docs/architecture.md."""

import re
from pathlib import Path

import pytest

import torchfruc

PACKAGE = Path(torchfruc.__file__).parent
LAYERS = [
    {"limits", "tuning", "destinations", "moved"},
    {"kernels"},
    {"ops"},
    {"stages"},
    {"methods"},
    {"rate"},
    {"video", "transforms", "datasets", "evaluation"},
    {"cli", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


@pytest.mark.parametrize("name", sorted(HEIGHT))
def test_imports_point_down(name):
    files = [*PACKAGE.glob(f"{name}.py"), *PACKAGE.glob(f"{name}/**/*.py")]
    assert files
    for file in files:
        for line in re.findall(r"^\s*(?:from|import) torchfruc\b.*", file.read_text(), re.M):
            top = re.findall(r"\w+", line.partition("torchfruc")[2])
            for used in top[1:] if top[0] == "import" else top[:1]:
                assert HEIGHT.get(used, HEIGHT["rate"]) <= HEIGHT[name], f"{file}: {line}"
                assert used != "kernels" or name == "kernels", "only ops.backend loads the kernels"


def test_every_part_has_a_layer():
    parts = {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"}
    assert parts == set(HEIGHT)


def test_every_public_name_resolves():
    assert all(hasattr(torchfruc, name) for name in torchfruc.__all__)
