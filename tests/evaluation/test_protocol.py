import json
import math
from pathlib import Path

import pytest
import torch
from torch import nn

import torchfruc
from torchfruc.evaluation import evaluate, psnr, scoring


def psnrs(result, method="quality"):
    return [score.psnr for score in result.clips[0].scores[method]]


def noise(frames, width=16):
    return torch.randint(256, (frames, 1, 12, width), dtype=torch.uint8)


@pytest.mark.parametrize(("factor", "frames"), [(2, [1, 3, 5, 7, 9]), (4, [1, 2, 3, 5, 6, 7])])
def test_scores_are_those_of_upconvert(scene, factor, frames):
    rebuilt = torchfruc.upconvert(scene[::factor], factor, scene_cuts=False)
    result = evaluate(scene, factor=factor)
    assert result.clips[0].frames == frames
    assert psnrs(result) == psnr(rebuilt[frames], scene[frames]).tolist()
    last_phase = psnrs(result)[factor - 2 :: factor - 1]
    mean = result.mean("quality", phase=factor - 1).psnr
    assert mean == pytest.approx(sum(last_phase) / len(last_phase))


def test_pairs_only_hides_the_neighbours(scene):
    middles = torchfruc.interpolate(scene[:-2:2], scene[2::2])
    alone = psnrs(evaluate(scene, pairs_only=True))
    assert alone == psnr(middles, scene[1:-1:2]).tolist()
    assert alone != psnrs(evaluate(scene))


def test_scene_cuts_are_off(scene):
    clip = torch.stack([scene[0], scene[1], noise(1, 96).repeat(1, 3, 6, 1)[0]])
    faded = torchfruc.interpolate(clip[0], clip[2], method="blend")
    assert psnrs(evaluate(clip, "blend"), "blend") == [psnr(faded, clip[1])]


@pytest.mark.parametrize(("factor", "length"), [(2, 13), (2, 30), (3, 44)])
def test_long_clips_score_the_same_in_chunks(scene, monkeypatch, factor, length):
    clip = torch.cat([scene, scene.flip(0)] * 2)[:length]
    whole = evaluate(clip, factor=factor, first=0).to_json()
    monkeypatch.setattr(scoring, "_CHUNK_VALUES", 1)
    assert evaluate(clip, factor=factor, first=0).to_json() == whole


@pytest.mark.parametrize(
    ("length", "options", "frames"),
    [
        (120, {}, range(1, 119, 2)),
        (120, {"first": 110}, range(111, 119, 2)),
        (120, {"first": 4, "last": 9}, [5, 7]),
        (120, {"protocol": "paper"}, range(2, 101, 2)),
        (120, {"protocol": "paper", "last": "end"}, range(2, 119, 2)),
        (120, {"protocol": "paper", "first": 0}, range(1, 101, 2)),
        (7, {"protocol": "paper"}, [2, 4]),
        (4, {"protocol": "paper"}, [2]),
        (3, {"protocol": "paper"}, [1]),
    ],
)
def test_which_frames_are_rebuilt(length, options, frames):
    assert evaluate(noise(length), "blend", **options).clips[0].frames == list(frames)


@pytest.mark.parametrize(
    ("name", "width", "last", "count"),
    [
        ("Stefan_sif.y4m", 352, None, 44),
        ("stefan.y4m", 352, 101, 50),
        ("stefanie.y4m", 352, None, 50),
        ("stefan.y4m", 64, None, 50),
    ],
)
def test_only_the_papers_stefan_stops_early_and_says_so(write_y4m, name, width, last, count):
    result = evaluate(write_y4m(name, noise(104, width)), "blend", protocol="paper", last=last)
    assert len(result.clips[0].frames) == count
    assert ("frame 89" in str(result)) == ("frame 89" in result.to_json()) == (count == 44)
    assert "Protocol: paper" in str(result)


def test_a_name_changes_nothing_without_the_protocol(write_y4m):
    frames = noise(104, 352)
    paths = [write_y4m(name, frames) for name in ("stefan.y4m", "other.y4m")]
    stefan, other = evaluate(paths, "blend").clips
    assert stefan.scores == other.scores and stefan.frames == list(range(1, 103, 2))


def test_each_clip_counts_the_same(scene):
    result = evaluate({"long": scene, "short": noise(3)}, "blend")
    long, short = (clip.mean("blend").psnr for clip in result.clips)
    assert result.mean("blend").psnr == pytest.approx((long + short) / 2)


@pytest.mark.parametrize("name", ["clip.y4m", "clip_96x72.yuv"])
@pytest.mark.parametrize("bits", [8, 10])
def test_files_are_scored_on_their_stored_luma(scene, write_y4m, name, bits):
    luma = scene[:, 1:2] if bits == 8 else (scene[:, 1:2].int() * 3 + 1).to(torch.uint16)
    layout = "yuv420p" if bits == 8 else "yuv420p10le"
    result = evaluate(write_y4m(name, luma, bits), pixel_format=layout)
    assert result.clips[0].scores == evaluate(luma, peak=2**bits - 1).clips[0].scores


def test_modules_and_clashing_names_keep_their_own_results(scene, write_y4m):
    class Earlier(nn.Module):
        def forward(self, frame0, frame1, t):
            return frame0

    paths = [write_y4m(f"{folder}/clip.y4m", scene[:, :1]) for folder in "ab"]
    result = evaluate(map(Path, paths), [Earlier(), "repeat"])
    assert [clip.name for clip in result.clips] == ["clip (1)", "clip (2)"]
    assert psnrs(result, "Earlier") == psnrs(result, "repeat")


def test_exact_frames_give_valid_json_and_a_note():
    result = evaluate(noise(1).expand(3, -1, -1, -1))
    data = json.loads(result.to_json(), parse_constant=pytest.fail)
    assert float(data["mean"]["quality"]["psnr"]) == math.inf
    assert data["clips"][0]["per_frame"]["quality"] == {
        "psnr": ["Infinity"],
        "ssim": [1],
        "mae": [0],
    }
    assert "exactly" in str(result)


@pytest.mark.parametrize(
    ("sources", "options", "error", "message"),
    [
        ([], {}, ValueError, "at least one clip"),
        (noise(5), {"methods": []}, ValueError, "at least one method"),
        (noise(2), {}, ValueError, "frames 0 to 2 are needed, but the clip is too short"),
        (noise(120), {"first": 110, "protocol": "paper"}, ValueError, "raise --last"),
        (noise(5), {"factor": 1}, ValueError, "factor must be"),
        (noise(5), {"factor": 2.5}, TypeError, "whole number"),
        (noise(5), {"first": -1}, ValueError, "first must be"),
        (noise(5), {"first": 2, "last": 3}, ValueError, "last must be"),
        (noise(5), {"device": "abacus"}, ValueError, "cannot be used"),
        (noise(5)[0], {}, ValueError, "T, C, H, W"),
        (3, {}, TypeError, "a path or a tensor"),
        ({"a": noise(5), "b": [tuple(noise(3))]}, {}, ValueError, "each kind alone"),
        (noise(5), {"protocol": "rife"}, ValueError, "protocol must be"),
        (".", {}, ValueError, "found no videos"),
    ],
)
def test_bad_arguments_are_refused(sources, options, error, message):
    with pytest.raises(error, match=message):
        evaluate(sources, **options)
