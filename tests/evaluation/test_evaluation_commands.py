import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageColor
from scenes import crowded

import torchfruc
from torchfruc.cli import main
from torchfruc.evaluation import evaluate, psnr
from torchfruc.evaluation.pictures import inspection, showcase
from torchfruc.evaluation.pictures.charts import COLOURS, psnr_figure, to_image


@pytest.fixture(autouse=True)
def _inputs(scene, write_y4m, write_images):
    write_y4m("clip.y4m", scene[:, 1:2])
    write_images(".", scene[:5:2], "abc")


@pytest.fixture
def panels(monkeypatch):
    """The panels that inspect laid out, by caption."""
    drawn, sheet = {}, inspection.sheet

    def spy(panels, *args, **kwargs):
        drawn.update({panel.caption: panel for panel in panels})
        return sheet(panels, *args, **kwargs)

    monkeypatch.setattr(inspection, "sheet", spy)
    return drawn


def where(image, colour):
    return (np.array(image.convert("RGB")) == ImageColor.getrgb(colour)).all(-1)


def test_help_does_not_import_torch():
    script = (
        "import sys; from torchfruc.cli import main\n"
        "for name in 'eval', 'inspect', 'demo': assert main([name, '--help']) == 0\n"
        "assert 'torch' not in sys.modules"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).count("examples") == 3


def test_the_table_and_the_json_give_the_functions_figures(command):
    result = evaluate("clip.y4m", ["blend", "fast"], factor=3, first=0, pairs_only=True)
    line = "eval clip.y4m --method blend fast --factor 3 --first 0 --last end --pairs-only"
    rows = [row.split() for row in command(line).out.splitlines()]
    blend, fast = result.mean("blend"), result.mean("fast")
    figures = f"{blend.psnr:.2f} {fast.psnr:.2f} {blend.ssim:.4f} {fast.ssim:.4f}".split()
    assert rows[2:4] == [["clip", "0-9", "6", *figures], ["mean", *figures]]
    late = result.mean("blend", phase=2).psnr
    assert rows[5][:4] == ["mean", "at", "t=2/3", f"{late:.2f}"]
    data = json.loads(command(f"{line} --json").out)
    assert data["phases"]["2/3"]["blend"]["psnr"] == pytest.approx(late)
    assert data["clips"][0]["frames"] == [1, 2, 4, 5, 7, 8]


@pytest.mark.parametrize(
    ("encoding", "name", "shown"),
    [("utf-8", "caf\udce9", r"caf\udce9"), ("cp1252", "猫", r"\u732b"), ("utf-8", "a\nb", r"a\nb")],
)
def test_no_name_keeps_the_table_from_being_printed(
    monkeypatch, scene, write_y4m, encoding, name, shown
):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(["eval", write_y4m(f"{name}.y4m", scene[:3, :1]), "--method", "blend"]) == 0
    sys.stdout.seek(0)
    assert sys.stdout.readlines()[2].split()[:3] == [shown, "0-2", "1"]


def test_the_plot_has_a_line_for_each_method(command, scene, write_y4m):
    assert command("eval clip.y4m --method blend quality --plot out/psnr.png").status == 0
    with Image.open("out/psnr.png") as plot:
        blend, quality = (where(plot, colour)[:-40].nonzero()[0] for colour in COLOURS[:2])
    assert quality.mean() < blend.mean()
    write_y4m("still.y4m", scene[[0] * 5, :1])
    assert command("eval still.y4m clip.y4m --plot out/psnr.png --overwrite").status == 0


def test_the_plot_holds_the_scores_and_leaves_out_exact_frames(scene, write_y4m):
    name = write_y4m("$_{猫$.y4m", scene[[0, 0, 0, 1, 2, 3, 4], :1])
    result = evaluate(name, ["blend", "repeat"], first=0)
    figure = psnr_figure(result)
    for line, scores in zip(figure.axes[0].lines, result.clips[0].scores.values(), strict=True):
        assert list(line.get_xdata()) == [1, 3, 5]
        assert np.array_equal(line.get_ydata(), [np.nan, *(s.psnr for s in scores[1:])], True)
    assert "exact" in figure.axes[0].get_xlabel()
    assert to_image(figure).size == (520, 350)


def test_inspect_draws_the_papers_intermediates(command, scene, panels):
    assert command("inspect a.png c.png --truth b.png --panel-width 96").status == 0
    parts = torchfruc.TripleFRUC().analyze(scene[0], scene[4])
    holes = parts.forward_projection.holes[0, 0].numpy()
    assert holes.any()
    assert (where(panels["forward frame, holes in magenta"].image, "magenta") == holes).all()
    for caption, method in ("unilateral",) * 2, ("bilateral",) * 2, ("result", "paper"):
        frame = torchfruc.interpolate(scene[0], scene[4], method=method)
        shown = np.array(panels[caption].image, int)
        assert abs(shown - frame.permute(1, 2, 0).numpy()).max() <= 1
    assert panels["result"].remark == f"{psnr(parts.frame[0], scene[2]):.2f} dB"
    with Image.open("inspect.png") as picture:
        assert where(picture, "magenta").sum() > holes.sum()


def test_inspect_draws_what_each_scene_stage_found(panels):
    pair = torch.stack([crowded(k) for k in (0, 1)]).expand(-1, 3, -1, -1)
    inspection.draw_analysis(*pair, method="quality", panel_width=pair.shape[3])
    parts = torchfruc.PyramidFRUC().analyze(*pair)
    assert panels["guide, bars in magenta"].remark == f"{12 / pair.shape[2]:.1%}"
    assert panels["light added to it"].remark == "x4"
    objects = parts.objects.masks.any(1).float().mean()
    assert panels["both ends of small objects (green)"].remark == f"{objects:.1%}" != "0.0%"
    overlays = parts.static[..., 12:, :].sum() / parts.static.numel()
    assert panels["static overlays (green)"].remark == f"{overlays:.1%}" != "0.0%"


@pytest.mark.parametrize("method", ["paper", "fast", "quality"])
@pytest.mark.parametrize(("option", "frames"), [("--frame 3", [2, 4, 3]), ("--after 3", [3, 4])])
def test_inspect_takes_the_named_frames(
    command, scene, write_images, panels, method, option, frames
):
    write_images("frames", scene[:5], "01234")
    assert command(f"inspect frames {option} --method {method} --panel-width 96").status == 0
    shown = [panels[c] for c in ("earlier frame", "later frame", "true frame") if c in panels]
    for panel, number in zip(shown, frames, strict=True):
        assert (np.array(panel.image) == scene[number].permute(1, 2, 0).numpy()).all()


@pytest.mark.parametrize("size", [(1, 1), (2, 96), (72, 5)])
def test_pictures_of_tiny_frames(command, scene, write_images, size):
    write_images("tiny", scene[:4, :, : size[0], : size[1]], "0123")
    for line in "inspect tiny", "inspect tiny --method quality -o q.jpg", "demo tiny":
        assert command(line).status == 0


def test_the_demo_ranks_the_methods_and_leaves_pictures(command):
    status, out, _ = command("demo")
    scores = {name: float(score) for name, score in re.findall(r"(\w+) +([\d.]+) dB", out)}
    assert status == 0 and list(scores) == ["blend", "paper", "fast", "quality"]
    assert scores["blend"] < scores["paper"] < scores["fast"] < scores["quality"] - 0.5
    assert Path("demo/comparison.png").stat().st_size < 400_000
    with Image.open("demo/animation.gif") as animation:
        assert animation.n_frames == 17


def test_the_demos_details_are_where_the_methods_differ(monkeypatch):
    truth = torch.full((7, 3, 200, 400), 100, dtype=torch.uint8)
    best = truth.clone()
    best[:, :, 150:160, 300:310] = 120
    close, far = best.clone(), best.clone()
    for number, level in (1, 250), (3, 110), (5, 200):  # the last has the median lead
        close[number, :, 40:50, 50:60] = level
    far[:, :, 140:150, 100:110] = 0
    far[:, :, :, :6] = 255  # at the border
    monkeypatch.setattr(showcase, "sheet", lambda panels, *_, **__: panels)
    panels = showcase.side_by_side(truth, {"far": far, "close": close, "best": best})
    assert panels[0].caption.startswith("frame 5")
    centres = [panel.image.getpixel((120, 75))[0] for panel in panels[4:]]
    assert centres == [100, 100, 200, 100, 100, 0, 100, 100, 100, 120, 120, 120]


def test_the_demo_replaces_only_its_own_files(command, error_of):
    assert "5 of 11 frames at 96x72" in command("demo clip.y4m").out
    assert "3 of 7 frames" in command("demo clip.y4m --first 4").out
    assert "is the input" in error_of("demo demo/animation.gif")
    Path("a.png").replace("demo/comparison.png")
    assert "--overwrite" in error_of("demo clip.y4m")
    assert command("demo clip.y4m --overwrite").status == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("eval clip.y4m absent.mp4 --plot new.png", "absent.mp4: no such file"),
        ("eval clip.y4m --method best", "Unknown method"),
        ("eval clip.y4m --protocol rife", "--protocol"),
        ("eval clip.y4m --last soon", "'end'"),
        ("eval clip.y4m --factor 16", "too short"),
        ("eval clip.y4m --plot a.png", "--overwrite"),
        ("eval clip.y4m --plot clip.y4m --overwrite", "must end in"),
        ("inspect clip.y4m -o a.png", "--overwrite"),
        ("inspect a.png c.png -o c.png --overwrite", "is the input"),
        ("inspect a.png c.png --truth b.png -o b.png --overwrite", "is the input"),
        ("inspect a.png b.png c.png", "--truth"),
        ("inspect a.png c.png --frame 2", "one video"),
        ("inspect a.png clip.y4m", "cannot read the image"),
        ("inspect a.png c.png --time 2", "from 0 to 1"),
        ("inspect clip.y4m --time 0.2", "--after"),
        ("inspect clip.y4m --frame 0", "1 or more"),
        ("inspect clip.y4m --frame 11", "ends at frame 11"),
        ("inspect clip.y4m --method blend", "no motion"),
        ("demo absent.mp4", "no such file"),
        ("demo a.png", "ends at frame 0"),
        ("demo --first 3", "name one"),
    ],
)
def test_mistakes_get_one_line_and_change_nothing(error_of, line, message):
    assert message in error_of(line)
