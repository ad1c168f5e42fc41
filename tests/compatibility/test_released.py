"""Programs and files made with release 0.1.0 keep working. `record.py` wrote what is compared."""

import io
import json
import pickle
import zipfile

import pytest
import surface
import torch
from pictures import gap, psnr
from surface import STORED

import torchfruc
from torchfruc import datasets, transforms

RELEASED = json.loads((STORED / "interface.json").read_text())
PYRAMID = ("fast", "quality")
FLOOR = 29.5  # dB against the true frame; the release reaches 30.2, and a cross-fade 19.5


def stored(name):
    with zipfile.ZipFile(STORED / "files.zip") as archive:
        return archive.read(name)


def load(name):
    return pickle.loads(stored(f"{name}.pickle"))


CLIP = load("clip")
FIRST, TRUTH, LAST = CLIP[:3].split(1)


def assert_covers(now, then, where=""):
    """Keys may have been added. All else is as it was."""
    if not isinstance(then, dict):
        assert now == then, where
        return
    for key in then:
        assert key in now, f"{where}/{key} is gone"
        assert_covers(now[key], then[key], f"{where}/{key}")


def assert_right(frame, method):
    """The pyramid method may improve, so it is held to the true frame. No other may change."""
    if method in PYRAMID:
        assert psnr(frame, TRUTH) > FLOOR
    else:
        assert frame.equal(torchfruc.interpolate(FIRST, LAST, method=method))


def test_names_and_arguments():
    assert set(RELEASED["methods"]) <= set(torchfruc.list_methods())
    for path, then in RELEASED["names"].items():
        found = surface.find(path)
        if not then:
            continue
        now = surface.arguments(found)
        positional = [name for name in then if then[name].startswith("POSITIONAL")]
        assert list(now)[: len(positional)] == positional, path
        for name, was in then.items():
            kind, _, default = was.partition(" ")
            assert name in now and now[name].startswith(kind), f"{path}({name})"
            assert default == "required" or now[name] == was, f"{path}({name})"
        for name in now.keys() - then.keys():
            assert now[name].startswith("VAR") or not now[name].endswith(" required"), path


def test_flags():
    assert_covers(surface.flags(), RELEASED["flags"])


def test_op_schemas():
    for name, schema in RELEASED["schemas"].items():
        assert str(getattr(torch.ops.torchfruc, name).default._schema) == schema


def test_keys_of_the_scores():
    assert_covers(surface.scores(CLIP), RELEASED["scores"])


@pytest.mark.parametrize("method", surface.STAGES)
def test_replaced_stages_get_the_same_calls(method):
    calls, frames = surface.stage_calls(CLIP[::2], method)
    assert_covers(calls, RELEASED["stages"][method])
    for name, call in RELEASED["stages"][method].items():
        for part in ("given", "named"):
            assert calls[name][part].keys() == call[part].keys(), f"{name} is passed more"
    assert_right(frames[1:2], method)


def test_the_papers_frames_are_exactly_as_they_were(backend):
    assert surface.paper_digests(CLIP) == RELEASED["paper"]


@pytest.mark.parametrize("name", [*RELEASED["methods"], "tuned"])
def test_pickled_methods(name):
    model = load(name)
    method = "quality" if name == "tuned" else name
    assert type(model).__name__ in repr(model)
    assert_right(model(FIRST, LAST), method)
    assert_right(torchfruc.upconvert(CLIP[::2], method=model)[1:2], method)


@pytest.mark.parametrize("name", ["paper", *PYRAMID])
def test_pickled_motion(name):
    motion = load(f"{name} motion")
    assert motion.forward.to_flow().shape == (1, 2, 48, 64) and "forward=" in repr(motion)
    for model in (load(name), torchfruc.get_method(name)):
        assert_right(model.render(FIRST, LAST, motion), name)
        assert_right(model.render(FIRST, LAST, motion[:1]), name)


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_pickled_analyses(name):
    analysis = load(f"{name} analysis")
    frames = FIRST[:, :1, :16, :16], LAST[:, :1, :16, :16]
    assert psnr(torchfruc.get_method(name).render(*frames, analysis[:1]), analysis.frame) > 30
    assert_covers(surface.outline(load(name).analyze(*frames)), surface.outline(analysis))


def test_pickled_converters():
    converter = load("converter")
    assert converter.detector.threshold == 0.9 and "factor=5/2" in repr(converter)
    assert converter(CLIP).equal(torchfruc.upconvert(CLIP, 2.5, method="paper"))
    assert_right(load("default converter")(CLIP[::2])[1:2], "quality")


def test_pickled_transforms():
    doubled = torchfruc.upconvert(CLIP, method="paper")
    assert load("doubler")(CLIP).equal(doubled) and "factor=2" in repr(load("doubler"))
    for video, label in (load("dataset")[0], *load("iterable")):
        assert video.equal(torchfruc.upconvert(CLIP[:2, :1], method="paper")) and label == 7
    drawn = []
    for transform in (
        load("random speed"),
        transforms.RandomSpeed(4, speed=(0.5, 1), method="paper"),
    ):
        torch.manual_seed(1)
        drawn.append(transform(CLIP))
    assert torch.equal(*drawn)


def test_a_pickled_video_dataset(monkeypatch):
    monkeypatch.chdir(STORED)
    dataset = load("video clips")
    video, label = dataset[1]
    assert (len(dataset), label, dataset.locate(1)[1]) == (2, "a", 2)
    assert video[::2].equal(datasets.VideoClipDataset("clip.mkv", 5)[0][2:])
    assert video[1:2].equal(torchfruc.interpolate(video[:1], video[2:3], method="paper"))


def test_a_pickled_evaluation():
    then, now = load("evaluation"), torchfruc.evaluate({"scene": CLIP}, ["blend"], first=0)
    assert then.mean("blend") == pytest.approx(now.mean("blend"))
    assert str(then) == str(now)
    assert json.loads(then.to_json()).keys() == json.loads(now.to_json()).keys()


def exported(name):
    if torch.__version__ < RELEASED["torch"].rpartition(".")[0]:
        pytest.skip("torch does not load the programs of a later torch")
    return torch.export.load(io.BytesIO(stored(f"{name}.pt2"))).module()


@pytest.mark.parametrize("name", RELEASED["methods"])
def test_exported_methods(name):
    frames = FIRST / 255, LAST / 255
    frame = exported(name)(*frames)
    if name in PYRAMID:
        assert psnr(frame * 255, TRUTH) > FLOOR
    else:
        assert gap(frame, torchfruc.interpolate(*frames, method=name)) < 1e-6


def test_exported_cuts_and_acceleration():
    program = exported("detecting")
    cut, bend = program(FIRST / 255, LAST / 255)
    assert not cut and bend.shape == (1, 2, 6, 8) and bend.isfinite().all()
    assert program(FIRST / 255, torch.rand(1, 3, 48, 64))[0]
