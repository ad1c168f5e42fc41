"""What was stored with each release still opens and runs. `record.py` wrote what is compared."""

import io
import json
import pickle
import zipfile

import pytest
import torch
from pictures import gap, psnr
from releases import STORED, outline, paper_digests, score_keys
from scenes import crowded_clip

import torchfruc
from torchfruc import datasets, transforms

PYRAMID = ("fast", "quality")
FLOOR = 29.5  # dB against the true frame; the first release reaches 30.2, and a cross-fade 19.5


class Release:
    def __init__(self, version):
        self.folder = STORED / version
        self.results = json.loads((self.folder / "results.json").read_text())

    def stored(self, name):
        with zipfile.ZipFile(self.folder / "files.zip") as archive:
            return archive.read(name)

    def load(self, name):
        return pickle.loads(self.stored(f"{name}.pickle"))

    def exported(self, name):
        if torch.__version__ < self.results["torch"].rpartition(".")[0]:
            pytest.skip("torch does not load the programs of a later torch")
        return torch.export.load(io.BytesIO(self.stored(f"{name}.pt2"))).module()


VERSIONS = ["0.1.0", "0.2.0", "0.3.0"]
METHODS = ["paper", "bilateral", "unilateral", "fast", "quality", "blend", "repeat"]
CLIP = Release(VERSIONS[0]).load("clip")
FIRST, TRUTH, LAST = CLIP[:3].split(1)

since_0_2 = pytest.mark.parametrize("release", VERSIONS[1:], indirect=True)
since_0_3 = pytest.mark.parametrize("release", VERSIONS[2:], indirect=True)


@pytest.fixture(params=VERSIONS)
def release(request):
    return Release(request.param)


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


def test_keys_of_the_scores(release):
    assert_covers(score_keys(CLIP), release.results["scores"])


def test_stages_with_the_first_signatures_get_no_new_options():
    class Search(torchfruc.stages.PyramidSearch):
        def forward(self, frame0, frame1):
            return super().forward(frame0, frame1)

    class Rendering(torchfruc.stages.WeightedOBMC):
        def forward(self, frame0, frame1, paths, t, *, luma, static):
            return super().forward(frame0, frame1, paths, t, luma=luma, static=static)

    model = torchfruc.PyramidFRUC(search=Search(), obmc=Rendering())
    assert_right(torchfruc.upconvert(CLIP[::2], method=model)[1:2], "quality")


def test_the_papers_frames_are_exactly_as_they_were(release, backend):
    assert paper_digests(CLIP) == release.results["paper"]


@pytest.mark.parametrize("name", [*METHODS, "tuned"])
def test_pickled_methods(release, name):
    model = release.load(name)
    method = "quality" if name == "tuned" else name
    assert type(model).__name__ in repr(model)
    assert_right(model(FIRST, LAST), method)
    assert_right(torchfruc.upconvert(CLIP[::2], method=model)[1:2], method)


@pytest.mark.parametrize("name", ["paper", *PYRAMID])
def test_pickled_motion(release, name):
    motion = release.load(f"{name} motion")
    assert motion.forward.to_flow().shape == (1, 2, 48, 64) and "forward=" in repr(motion)
    for model in (release.load(name), torchfruc.get_method(name)):
        assert_right(model.render(FIRST, LAST, motion), name)
        assert_right(model.render(FIRST, LAST, motion[:1]), name)


@pytest.mark.parametrize("name", ["paper", "quality"])
def test_pickled_analyses(release, name):
    analysis = release.load(f"{name} analysis")
    frames = FIRST[:, :1, :16, :16], LAST[:, :1, :16, :16]
    assert psnr(torchfruc.get_method(name).render(*frames, analysis[:1]), analysis.frame) > 30
    assert_covers(outline(release.load(name).analyze(*frames)), outline(analysis))


def test_pickled_converters(release):
    converter = release.load("converter")
    assert converter.detector.threshold == 0.9 and "factor=5/2" in repr(converter)
    assert converter(CLIP).equal(torchfruc.upconvert(CLIP, 2.5, method="paper"))
    assert_right(release.load("default converter")(CLIP[::2])[1:2], "quality")


def test_pickled_transforms(release):
    doubled = torchfruc.upconvert(CLIP, method="paper")
    assert release.load("doubler")(CLIP).equal(doubled) and "factor=2" in repr(
        release.load("doubler")
    )
    for video, label in (release.load("dataset")[0], *release.load("iterable")):
        assert video.equal(torchfruc.upconvert(CLIP[:2, :1], method="paper")) and label == 7
    drawn = []
    for transform in (
        release.load("random speed"),
        transforms.RandomSpeed(4, speed=(0.5, 1), method="paper"),
    ):
        torch.manual_seed(1)
        drawn.append(transform(CLIP))
    assert torch.equal(*drawn)


def test_a_pickled_transform_keeps_the_labels_of_the_nearest_frame(release):
    _, boxes = release.load("doubler")(CLIP[:2], [torch.ones(1, 4), torch.full((1, 4), 3.0)])
    assert [box[0, 0] for box in boxes] == [1, 1, 3]


def test_a_pickled_video_dataset(release, monkeypatch):
    monkeypatch.chdir(release.folder)
    dataset = release.load("video clips")
    video, label = dataset[1]
    assert (len(dataset), label, dataset.locate(1)[1]) == (2, "a", 2)
    assert video[::2].equal(datasets.VideoClipDataset("clip.mkv", 5)[0][2:])
    assert video[1:2].equal(torchfruc.interpolate(video[:1], video[2:3], method="paper"))


def test_a_pickled_evaluation(release):
    then, now = release.load("evaluation"), torchfruc.evaluate({"scene": CLIP}, ["blend"], first=0)
    assert then.mean("blend") == pytest.approx(now.mean("blend"))
    assert str(then) == str(now)
    assert json.loads(then.to_json()).keys() == json.loads(now.to_json()).keys()


@since_0_3
@pytest.mark.parametrize("name", [*METHODS, "fading"])
def test_exported_methods(release, name):
    frames = FIRST / 255, LAST / 255
    frame = release.exported(name)(*frames)
    if name in (*PYRAMID, "fading"):
        assert psnr(frame * 255, TRUTH) > FLOOR
    else:
        assert gap(frame, torchfruc.interpolate(*frames, method=name)) < 1e-6


@since_0_3
def test_exported_cuts_and_acceleration(release):
    program = release.exported("detecting")
    cut, bend = program(FIRST / 255, LAST / 255)
    assert not cut and bend.shape == (1, 2, 6, 8) and bend.isfinite().all()
    assert program(FIRST / 255, torch.rand(1, 3, 48, 64))[0]


@since_0_3
@pytest.mark.parametrize("name", ["paper", *PYRAMID])
def test_an_exported_clip_takes_another_length(release, name):
    frames = release.exported(f"{name} clip")(CLIP[::2] / 255)
    assert frames[::2].equal(CLIP[::2] / 255)
    if name in PYRAMID:
        assert psnr(frames[1:2] * 255, TRUTH) > FLOOR
    else:
        assert gap(frames, torchfruc.upconvert(CLIP[::2] / 255, method=name)) < 1e-6


@since_0_2
def test_pickled_motion_with_acceleration_and_objects(release):
    motion, model = release.load("linked motion"), torchfruc.get_method("quality")
    assert motion.acceleration.shape == (2, 2, 6, 8) and motion.objects.masks.shape[0] == 2
    frames = CLIP[1:3], CLIP[2:4]
    assert psnr(model.render(*frames, motion), model(*frames)) > 30
    assert model.link(motion, motion[:1], motion[1:], torch.ones(2, 2)).acceleration is not None


@pytest.mark.parametrize("name", PYRAMID)
def test_a_pickled_preset_gets_the_stages_of_today(release, name):
    clip = crowded_clip()
    assert torchfruc.upconvert(clip, method=release.load(name)).equal(
        torchfruc.upconvert(clip, method=name)
    )


@since_0_2
def test_pickled_methods_with_further_stages(release):
    model = release.load("fast with objects")
    assert model.estimate(FIRST, LAST).objects is not None
    assert_right(model(FIRST, LAST), "fast")
    network = release.load("network")
    assert network.multiple == 16
    assert gap(network(FIRST, LAST), FIRST / 2 + LAST / 2) <= 0.51


@since_0_2
def test_pickled_options_of_clips(release):
    looped = release.load("looping converter")(CLIP.transpose(0, 1)).transpose(0, 1)
    assert looped.equal(torchfruc.upconvert(CLIP, method="paper", loop=True))
    video, seconds, classes = release.load("resampler")(CLIP[:2], *release.load("per frame"))
    assert video.equal(torchfruc.upconvert(CLIP[:2], 6, method="paper"))
    assert seconds.tolist() == pytest.approx([k / 12 for k in range(7)])
    assert classes.tolist() == [7, 7, 7, 7, 9, 9, 9]


@since_0_2
def test_a_pickled_video_dataset_with_a_rate(release, monkeypatch):
    monkeypatch.chdir(release.folder)
    video, label = release.load("video clips at 50 fps")[0]
    source = datasets.VideoClipDataset("clip.mkv", 2)[0]
    assert label == "a" and video.equal(torchfruc.upconvert(source, method="paper"))


@since_0_3
def test_a_stock_fading_stage_is_dropped(release):
    model = release.load("fading")
    assert repr(model) == repr(torchfruc.PyramidFRUC())
    assert model(FIRST, LAST).equal(torchfruc.interpolate(FIRST, LAST))


class FadeEverything(torch.nn.Module):
    def forward(self, frame0, frame1, forward, backward, static):
        return torch.ones_like(static)


def test_a_users_own_fading_stage_still_runs():
    model = torchfruc.PyramidFRUC()
    model.fading = FadeEverything()  # where 0.2 and 0.3 kept it
    for _ in range(2):
        model = pickle.loads(pickle.dumps(model))
        assert gap(model(FIRST, LAST), FIRST / 2 + LAST / 2) <= 0.5


def test_a_removed_name_gives_its_upgrade_step():
    with pytest.raises(AttributeError, match="Leave out `fading=`"):
        torchfruc.stages.Fading()


@since_0_3
def test_pickled_functions_and_empty_motion(release):
    first, last = FIRST / 255, LAST / 255
    frames = torchfruc.upconvert(torch.cat([first, last]), method=release.load("function"))
    assert gap(frames[1:2], (first + last) / 2) < 1e-6
    blend = release.load("blend")
    assert blend.render(first, last, release.load("no motion")[:1]).equal(blend(first, last))


@since_0_3
def test_pickled_options_of_0_3(release, monkeypatch):
    held = torchfruc.upconvert(CLIP, method="paper", hold_last=True)
    assert release.load("holding converter")(CLIP).equal(held)
    blurred = torchfruc.motion_blur(CLIP, 0.5, gamma=2, method="paper")
    assert release.load("blur")(CLIP).equal(blurred)
    sample = {"video": CLIP[:2], "obs": {"action": torch.tensor([0.0, 2.0])}}
    assert release.load("doubler with keys")(sample)["obs"]["action"].tolist() == [0, 1, 2]
    monkeypatch.chdir(release.folder)
    skipping = release.load("video clips that skip")
    assert skipping.on_error == "skip" and not skipping.skipped
    assert skipping[1][0].equal(datasets.VideoClipDataset("clip.mkv", 5)[0][2:])


@since_0_3
def test_an_export_keeps_its_derivative_in_t(release):
    times = [torch.tensor([0.3], requires_grad=True) for _ in range(2)]
    for model, t in zip((release.exported("timed"), torchfruc.PyramidFRUC()), times, strict=True):
        model(FIRST / 255, LAST / 255, t).square().mean().backward()
    assert times[0].grad.item() == pytest.approx(times[1].grad.item(), rel=1e-3) != 0


@since_0_3
def test_an_exported_clip_with_alpha(release):
    clip = torch.cat([CLIP, CLIP[:, :1]], dim=1) / 255
    frames = torchfruc.upconvert(clip, method="paper", alpha=True)
    assert gap(release.exported("alpha clip")(clip), frames) < 1e-5
