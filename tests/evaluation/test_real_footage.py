"""The accuracy that the manual promises, on the third-party test footage."""

import json

import pytest

from torchfruc.cli import main
from torchfruc.evaluation import evaluate, psnr

# Luma PSNR. An independent implementation of the paper's unilateral, bilateral and fused frames,
# then the best of minterpolate, MVTools and OpenCV's DIS flow.
REFERENCE = {
    "akiyo_cif": (45.92, 47.14, 46.98, 48.16),
    "coastguard_cif": (31.10, 32.81, 32.86, 34.44),
    "flower_cif": (30.21, 30.41, 31.10, 32.48),
    "football_cif": (22.40, 22.41, 22.87, 23.50),
    "foreman_cif": (34.25, 34.66, 35.28, 35.82),
    "mobile_cif": (26.40, 28.29, 28.32, 32.52),
    "news_cif": (36.57, 37.36, 37.61, 38.19),
    "paris_cif": (33.29, 33.17, 34.17, 35.30),
    "silent_cif": (36.69, 36.67, 37.33, 37.94),
    "soccer_cif": (28.73, 29.16, 29.83, 31.39),
    "stefan_sif": (27.23, 27.89, 28.37, 28.95),
    "tennis_sif": (28.95, 29.19, 29.98, 30.79),
}


@pytest.fixture(scope="module")
def sequences(clips):
    return [clips / "paper" / f"{name}.mp4" for name in REFERENCE]


@pytest.fixture(scope="module")
def presets(sequences):
    return evaluate(sequences, ["fast", "quality"], protocol="paper")


def test_the_command_reproduces_the_papers_table(sequences, capsys):
    methods = ["unilateral", "bilateral", "paper"]
    options = ["--protocol", "paper", "--json", "--method", *methods]
    assert main(["eval", *map(str, sequences), *options]) == 0
    data = json.loads(capsys.readouterr().out)
    means = [data["mean"][method]["psnr"] for method in methods]
    assert means == pytest.approx([31.81, 32.43, 32.89], abs=0.1)
    for clip, (name, expected) in zip(data["clips"], REFERENCE.items(), strict=True):
        found = [clip["mean"][method]["psnr"] for method in methods]
        assert found == pytest.approx(expected[:3], abs=0.15), name


@pytest.mark.parametrize(("method", "floor"), [("fast", 34.3), ("quality", 35.3)])
def test_mean_psnr_of_the_presets(presets, method, floor):
    assert presets.mean(method).psnr >= floor


def test_quality_is_nowhere_below_the_best_peer(presets):
    leads = {
        clip.name: clip.mean("quality").psnr - REFERENCE[clip.name][3] for clip in presets.clips
    }
    assert not {name: lead for name, lead in leads.items() if lead < 0}


def test_quality_has_lost_nothing_on_any_clip(presets):
    first_release = 48.75, 35.26, 33.06, 25.03, 37.94, 32.68, 38.26, 35.86, 39.28, 32.5, 30.81, 32.5
    for clip, before in zip(presets.clips, first_release, strict=True):
        assert clip.mean("quality").psnr >= before - 0.1, clip.name


def test_quality_from_two_frames(sequences):
    assert evaluate(sequences, protocol="paper", pairs_only=True).mean("quality").psnr >= 34.5


def test_quality_on_triplets(clips):
    result = evaluate(clips / "triplets", ["blend", "quality"])
    assert result.mean("blend").psnr == pytest.approx(21.66, abs=0.01)
    assert result.mean("quality").psnr >= 28.3


def test_the_presets_beat_minterpolate_at_each_phase_of_4x(clips, benchmarks):
    path, contenders = clips / "extra" / "soccer_4cif_60fps.mp4", benchmarks("contenders")
    truth = contenders.Footage.read(path, range(1, 42))
    rebuilt = contenders.minterpolate(truth[::4], 4, 1).clip
    result = evaluate(path, ["fast", "quality"], factor=4, first=1, last=41)
    for phase in (1, 2, 3):
        peer = psnr(rebuilt[phase::4], truth.clip[phase::4]).mean()
        faded = psnr(
            truth.clip[:-1:4] / 2 + truth.clip[4::4] / 2, truth.clip[phase::4].float(), peak=255
        )
        assert peer > faded.mean()
        for method in result.methods:
            assert result.mean(method, phase=phase).psnr > peer, (method, phase)
