"""The layout of docs/architecture.md: where files are, and which may import which."""

import ast
import graphlib
import re
import sys
import traceback
from pathlib import Path

import pytest
from pictures import steady
from torchvision.tv_tensors import Mask

import torchfruc

PACKAGE = Path(torchfruc.__file__).parent
LAYERS = [
    {"_utils", "_tuning", "_migrations"},
    {"_kernels"},
    {"_dispatch"},
    {"ops"},
    {"stages", "_inputs"},
    {"methods"},
    {"rate"},
    {"video", "transforms", "datasets", "evaluation"},
    {"cli", "__main__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}
APART = {  # what lies under the first name imports nothing under the others
    "video.reading": ["video.writing", "video.convert"],
    "video.writing": ["video.reading", "video.convert"],
    "video": ["transforms", "datasets", "evaluation"],
    "ops.paper": ["ops.pyramid"],
    "ops.pyramid": ["ops.paper"],
    "_kernels.cpu": ["_kernels.gpu"],
    "_kernels.gpu": ["_kernels.cpu"],
    "_kernels.cpu.runtime": ["_kernels.cpu.paper", "_kernels.cpu.pyramid"],
}


def imported(tree):
    """The dotted names that a module takes from the package, less its prefix."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in node.names:
                package, _, rest = (prefix + name.name).partition(".")
                if package == "torchfruc":
                    yield rest


TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
IMPORTS = [(module, used) for module, tree in TREES.items() for used in imported(tree)]


def under(name, *folders):
    return any(f"{name}.".startswith(f"{folder}.") for folder in folders)


def functions(module):
    return [node for node in TREES[module].body if isinstance(node, ast.FunctionDef)]


def test_imports_point_down():
    """A name from the top of the package has no height: that would hide where it comes from."""
    for module, used in IMPORTS:
        assert used.split(".")[0] in HEIGHT or under(module, "cli"), f"{module} imports {used}"
        height = HEIGHT.get(used.split(".")[0], 0)
        assert height <= HEIGHT[module.split(".")[0]], f"{module} imports {used}"


def test_only_the_back_end_loads_kernels():
    assert not [m for m, used in IMPORTS if under(used, "_kernels") and not under(m, "_kernels")]


@pytest.mark.parametrize("part", APART)
def test_parts_stay_apart(part):
    assert not [(m, used) for m, used in IMPORTS if under(m, part) and under(used, *APART[part])]


def test_scoring_does_not_draw():
    drawing = {m for m, used in IMPORTS if under(used, "evaluation.pictures")}
    assert drawing and all(under(module, "evaluation.pictures", "cli") for module in drawing)


def test_no_import_cycles():
    """A package's `__init__` may gather its own modules, but they do not read it."""
    graph = {module: set() for module in TREES}
    for module, used in IMPORTS:
        home = next((x for x in (used, used.rpartition(".")[0]) if x in TREES), None)
        graph[module].add(home or f"{used.rpartition('.')[0]}.__init__")
    graphlib.TopologicalSorter(graph).prepare()


def test_the_cache_sees_all_that_cpu_kernels_import():
    assert all(
        under(
            used, "_kernels.cpu", "_kernels.arguments", "_tuning", "_utils.forks", "_utils.errors"
        )
        for m, used in IMPORTS
        if under(m, "_kernels.cpu")
    )


@pytest.mark.parametrize("folder", ["cpu", "gpu"])
def test_each_op_has_its_twin_at_the_same_path(folder):
    twinned = [
        (module.removeprefix("ops."), function.name.lstrip("_").removesuffix("_spec"))
        for module in TREES
        for function in functions(module)
        if any(ast.unparse(mark).startswith("twin(") for mark in function.decorator_list)
        and (folder, module) != ("gpu", "ops.alpha")  # a few pointwise torch ops there
    ]
    assert ("paper.search", "full_search") in twinned
    for path, name in twinned:
        assert name in [function.name for function in functions(f"_kernels.{folder}.{path}")], path


def test_the_private_side_of_torch_is_taken_in_one_place():
    """Samples are flattened as torchvision does it. The other two are in torch's manual."""
    allowed = "import tree_", "import TorchDispatchMode", "import default_collate_fn_map"
    for module, tree in TREES.items():
        for line in ast.unparse(tree).splitlines() if module != "_utils.torch_internals" else []:
            if re.search(r"\btorch(\.\w+)*(\.| import )_[a-zA-Z]|\._\w+_hooks", line):
                assert any(part in line for part in allowed), f"{module}: {line.strip()}"


def test_every_part_has_a_layer():
    assert {module.split(".")[0] for module in TREES} == set(HEIGHT)


def test_every_public_name_resolves():
    assert all(hasattr(torchfruc, name) for name in torchfruc.__all__)


def test_completion_offers_public_names_only():
    offered = {name for name in dir(torchfruc) if not name.startswith("__")}
    assert offered == {*torchfruc.__all__, "convert", "video"}


def deepest_stack(call):
    """Count our own frames on the stack, at the deepest point of a warm call."""
    package, deepest = str(Path(torchfruc.__file__).parent), 0

    def watch(frame, event, _):
        nonlocal deepest
        if event == "call" and frame.f_code.co_filename.startswith(package):
            stack = (outer.f_code.co_filename for outer, _ in traceback.walk_stack(frame))
            deepest = max(deepest, sum(name.startswith(package) for name in stack))

    call()
    sys.setprofile(watch)
    try:
        call()
    finally:
        sys.setprofile(None)
    return deepest


CALLS = {
    "uint8": lambda clip: torchfruc.upconvert(clip),
    "gradients": lambda clip: torchfruc.upconvert((clip / 255).requires_grad_()).sum().backward(),
    "stream": lambda clip: list(torchfruc.upconvert_stream(iter(clip))),
    "transform": lambda clip: torchfruc.transforms.UpconvertFrameRate(2)(
        clip, Mask(clip[:, 0] > 99)
    ),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_can_be_followed_to_its_kernels(kernels, name):
    clip = steady(5, channels=3)
    assert 8 < deepest_stack(lambda: CALLS[name](clip)) <= 16
