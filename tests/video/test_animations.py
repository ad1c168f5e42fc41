import os
from pathlib import Path

import numpy as np
import pytest
from footage import decoded, error, ffmpeg, make, outputs
from PIL import Image, ImageSequence

from torchfruc.video.reading.folders import list_frames
from torchfruc.video.reading.reader import VideoReader

KINDS = ["gif", "png", "webp", "avif"]


def flat(level):
    return np.full((64, 64, 3), level, np.uint8)


def save(name, frames, duration=100, **options):
    first, *rest = map(Image.fromarray, frames)
    exact = {"lossless": True, "quality": 100, "exact": True}
    first.save(name, save_all=True, append_images=rest, duration=duration, **exact, **options)
    return name


def play(name):
    """Pillow's view: the RGBA frames, their delays in milliseconds, and the loop field."""
    with Image.open(name) as image:
        loop = image.info.get("loop")
        shown = [(f.convert("RGBA"), f.info["duration"]) for f in ImageSequence.Iterator(image)]
    return np.stack([frame for frame, _ in shown]), [delay for _, delay in shown], loop


@pytest.mark.parametrize("kind", KINDS)
def test_a_loop_moves_on_to_its_first_frame_in_and_out(convert, kind):
    save(f"in.{kind}", map(flat, (100, 120, 140)), loop=0)
    assert "warning" not in convert(f"in.{kind}", f"out.{kind}", "--no-scene-cuts")
    frames, delays, loop = play(f"out.{kind}")
    assert frames[:, 9, 9, 1].tolist() == pytest.approx([100, 110, 120, 130, 140, 120], abs=2)
    assert delays == [50] * 6 and (loop == 0 or kind == "avif")


@pytest.mark.parametrize(("field", "plays"), [(None, 1), (2, 3)])
def test_the_loop_count_passes_through_every_format(convert, field, plays):
    name = save("in.gif", map(flat, (100, 140)), **({"loop": field} if field else {}))
    for kind in ("webp", "apng", "avif", "gif"):
        convert(name, name := f"out.{kind}", "--factor 1")
        with VideoReader(name) as reader:
            assert reader.plays == plays
    assert [play(f"out.{kind}")[2] for kind in ("webp", "apng", "gif")] == [plays, plays, field]
    assert ("loop count" in convert("in.gif", "out.y4m")) == (plays > 1)


def test_looping_can_be_asked_for_and_turned_off(convert):
    convert(save("once.gif", map(flat, (100, 140))), "a.png", "--loop --no-scene-cuts")
    convert("a.png", "b.png", "--no-loop --no-scene-cuts")
    (looped, _, loop), (held, _, _) = play("a.png"), play("b.png")
    assert looped[:, 0, 0, 0].tolist() == [100, 120, 140, 120] and loop == 0
    assert held[-2:, 0, 0, 0].tolist() == [120, 120]


@pytest.mark.parametrize("kind", ["gif", "png", "webp"])
@pytest.mark.parametrize("delay", [0, 10])
def test_short_delays_last_as_long_as_in_browsers(kind, delay):
    with VideoReader(save(f"in.{kind}", map(flat, (0, 9, 99)), [delay, 100, delay])) as reader:
        assert [(p.time * 10, p.duration * 10) for p in reader] == [(0, 1), (1, 1), (2, 1)]


@pytest.mark.parametrize(("kind", "fastest"), [("gif", 50), ("webp", 90)])
def test_delays_that_browsers_slow_down_are_refused(convert, refused, kind, fastest):
    save("in.gif", map(flat, (100, 140)))
    assert "warning" not in convert("in.gif", f"a.{kind}", f"--fps {fastest}")
    assert min(play(f"a.{kind}")[1]) > 10
    assert "too slowly" in refused("in.gif", f"b.{kind}", f"--fps {fastest + 10}")


@pytest.mark.parametrize("kind", KINDS)
def test_transparency_in_and_out_and_hidden_colour_does_not_leak(convert, kind):
    frames = np.zeros((2, 64, 64, 4), np.uint8)
    frames[..., 1] = 255  # green, unseen
    frames[0, :, :32] = frames[1, :, 16:48] = 200, 0, 0, 255
    source = save(f"in.{kind}", frames, **({"disposal": 2} if kind == "gif" else {}))
    convert(source, "between.png", "--no-scene-cuts --no-loop")
    assert play("between.png")[0][1, 9, 8].tolist() == pytest.approx([200, 0, 0, 128], abs=4)
    convert(source, f"out.{kind}", "--factor 1")
    assert error(play(f"out.{kind}")[0][..., 3], frames[..., 3]) < 1


@pytest.mark.parametrize("kind", ["png", "webp"])
def test_lossless_animations(convert, kind):
    frames = np.random.default_rng(0).integers(0, 256, (3, 21, 35, 4), np.uint8)
    frames[..., :9, 3] = 0
    convert(save("in.png", frames), f"out.{kind}", "--lossless")
    assert np.array_equal(play(f"out.{kind}")[0][::2], frames)


@pytest.mark.parametrize("kind", ["png", "webp", "avif", "tif"])
def test_a_truncated_animation(refused, kind):
    noise = np.random.default_rng(0).integers(0, 256, (4, 64, 64, 3), np.uint8)
    data = Path(save(f"whole.{kind}", noise) if kind != "tif" else pages(noise)).read_bytes()
    Path(f"in.{kind}").write_bytes(data[: len(data) * 2 // 3])
    assert "truncated or corrupt" in refused(f"in.{kind}", "out/")


def test_an_avif_with_a_cover(convert):
    make("in.avif", "-c:v libaom-av1 -cpu-used 8", frames=4)
    assert convert("in.avif", "out.y4m").startswith("out.y4m: 4 -> 8 frames")


def test_animations_are_clips_in_a_tree(convert):
    os.mkdir("in")
    for name in ("1.png", "2.webp"):
        save(f"in/{name}", map(flat, (100, 140)))
    convert("in", "out")
    assert [len(play(f"out/{name}")[0]) for name in outputs("out")] == [4, 4]


def pages(frames, **options):
    first, *rest = map(Image.fromarray, frames)
    first.save("pages.tif", save_all=True, append_images=rest, **options)
    return "pages.tif"


@pytest.mark.parametrize(
    ("dtype", "shape", "pixel_format"),
    [("u1", (8, 9), "gray"), ("u2", (8, 9), "gray16le"), ("u1", (8, 9, 3), "rgb24")],
)
def test_every_page_of_a_tiff(convert, dtype, shape, pixel_format):
    frames = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (3, *shape), dtype)
    convert(pages(frames, compression="tiff_lzw"), "out.mkv", "--input-fps 5 --lossless")
    assert np.array_equal(decoded("out.mkv", pixel_format)[::2], frames)


def test_a_tiff_of_deep_colour_keeps_its_depth(convert):
    ffmpeg(f"-i {make('deep.png', '-pix_fmt rgb48be', frames=1)} deep.tif")
    convert("deep.tif", "out", "--lossless")
    assert np.array_equal(decoded("out/000001.png", "rgb48le"), decoded("deep.png", "rgb48le"))


def test_photos_are_turned_as_their_exif_says(convert):
    os.mkdir("in")
    exif = Image.Exif()
    exif[0x0112] = 6  # a quarter turn
    Image.new("RGB", (32, 16)).save("in/1.jpg", exif=exif)
    convert("in", "out")
    assert Image.open("out/000001.png").size == (16, 32)


def test_signed_samples_keep_their_order_with_a_warning(convert, refused):
    frames = np.array([[[-1000, -1, 0, 1000]]] * 2, np.int16)
    pages(frames.view(np.uint16), tiffinfo={339: 2})
    assert "signed" in refused("pages.tif", "out", "--lossless")
    assert "32768 is added" in convert("pages.tif", "out")
    assert decoded("out/000001.png", "gray16le").ravel().tolist() == [31768, 32767, 32768, 33768]


@pytest.mark.parametrize(
    "names",
    [
        "shot-003 shot-002 shot-001 shot0000 shot0001",
        "frame-1 frame-2 frame-10",
        "f_-10 f_-9 f_-1",
        "-2 -1 0 +1",
        "t_-0.5 t_-0.25 t_0.0 t_0.25 t_0.5 t_1.0 t_10",
        "take1.8 take1.9 take1.10 take1.11",
        "2024-01-09 2024-01-10 2024-02-01",
        "render.0009 render.0010",
        "t1e-05 t0.001 t0.01",
    ],
)
def test_frames_play_in_numeric_order(names):
    for name in names.split():
        Path(f"./{name}.png").touch()
    assert [path.stem for path in list_frames(Path())] == names.split()


def test_a_pattern_gets_a_hint(refused):
    assert f"name the folder: shot{os.sep}" in refused("shot/%03d.png", "out.mp4")
    assert f"name the folder: new{os.sep}" in refused(make("in.mp4"), "new/%03d.png")
