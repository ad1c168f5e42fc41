"""The manual's Python examples run, and its links lead somewhere."""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":  # it reads the videos that this block writes
        exec(examples(ROOT / "docs/datasets.md")[0], {})
    namespace = {"__name__": "example"}
    for block in examples(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "package", ["", ".ops", ".stages", ".transforms", ".datasets", ".evaluation", ".video"]
)
def test_every_public_name_is_in_the_reference(package):
    module = importlib.import_module(f"torchfruc{package}")
    listed = set(re.findall(r"^ +([\w.]+)$", (ROOT / "docs/api.md").read_text(), re.M))
    names = {name.rpartition(".")[2] for name in listed}
    is_package = {name for name in module.__all__ if type(getattr(module, name)) is type(module)}
    assert set(module.__all__) - is_package - names <= {"__version__"}
