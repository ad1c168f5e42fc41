"""Accuracy on the kinds of picture that trouble motion compensation, beside the peers.

    python benchmarks/content.py --clips DIR --peers-python PY

Each kind is drawn over real footage at twice the sources' rate, so the true frames are known.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from contenders import Contender, Footage, label, ours, peers
from cuts import encoded
from PIL import Image, ImageDraw, ImageFont
from reporting import best_in_bold, say, table, write_block
from torch import Tensor

SCENES = ("foreman", "paris", "coastguard", "soccer")
HEIGHT, WIDTH = 288, 352
TIMES = torch.arange(7.0).view(-1, 1, 1)  # the even frames are the sources
SWING = 1 - (TIMES % 4 - 2).abs()  # -1 and 1 in turn at the sources, and 0 between them
Y, X = torch.meshgrid(torch.arange(float(HEIGHT)), torch.arange(float(WIDTH)), indexing="ij")
BEST = 60  # dB; an error below this is rounding


class Shot(NamedTuple):
    """Frames (T, H, W), and the part of them that is scored. With `chroma`, that is scored."""

    luma: Tensor
    region: Tensor = torch.tensor(True)
    chroma: Tensor | None = None


def lit(change: Callable[[Tensor], Tensor]) -> Callable[[Tensor, Tensor], Shot]:
    return lambda scene, _: Shot(change(0.75 * scene))


def lamp(scene: Tensor) -> Tensor:
    beam = torch.exp(-((X / WIDTH - 0.4) ** 2 + (Y / HEIGHT - 0.5) ** 2) / 0.08)
    return scene * (1 + 0.15 * (1 + SWING) * beam)


def written(text: str, place: tuple[int, int], size: int) -> tuple[Tensor, Tensor]:
    """White text in a black outline: its levels, and how much it covers of each pixel."""
    image = Image.new("LA", (WIDTH, HEIGHT))
    font = ImageFont.load_default(size)
    ImageDraw.Draw(image).text(place, text, "white", font, stroke_width=2, stroke_fill="black")
    levels, cover = torch.tensor(list(image.tobytes())).view(HEIGHT, WIDTH, 2).unbind(-1)
    return levels.float(), cover / 255


def subtitles(scene: Tensor, _: Tensor) -> Shot:
    """The text changes between the middle sources, where the truth is their cross-fade."""
    lines = "We leave at seven tomorrow.\nBring the folder.", "Nobody told me that!\nWhich folder?"
    first, second = (written(text, (25, 220), 22) for text in lines)
    shown = scene.lerp(*first).lerp(scene.lerp(*second), (TIMES / 2 - 1).clamp(0, 1))
    return Shot(shown, (first[1] + second[1] > 0) & (TIMES == 3))


def disc(x: Tensor, y: Tensor | float, radius: float) -> Tensor:
    return (radius + 0.5 - (X - x).hypot(Y - y)).clamp(0, 1)


def ball(scene: Tensor, _: Tensor) -> Shot:
    """It is scored where the ball is, and where the sources have it."""
    x = 110 + 13 * TIMES
    cover = disc(x, 100 + 9.5 * TIMES, 8)
    level = 235 if scene[:, 100:160, 110:190].mean() < 128 else 25
    near = cover + cover.roll(1, 0) + cover.roll(-1, 0)
    return Shot(scene.lerp(level + 1.25 * (X - x), cover), near > 0)


def panned(picture: Tensor, down: int, across: int) -> Tensor:
    """A view that moves over a picture and its mirror images, in pixels a frame."""
    tiles = torch.cat([picture, picture.flip(0)])
    tiles = torch.cat([tiles, tiles.flip(1)], 1)
    views = [tiles.roll((-n * down, -n * across), (0, 1)) for n in range(len(TIMES))]
    return torch.stack(views)[:, :HEIGHT, :WIDTH]


def edges(scene: Tensor, other: Tensor) -> Shot:
    x = 150 - 4 * TIMES
    ring = disc(x, 144, 66) > disc(x, 144, 54)
    return Shot(panned(scene[0], 1, -3).lerp(panned(other[0], 0, 4), disc(x, 144, 60)), ring)


def credits(scene: Tensor, _: Tensor) -> Shot:
    roles = "Camera and light", "Sound by the river", "Wardrobe, make-up", "Editing 1987 to 1991"
    first = int(scene.mean()) % 4  # so that each scene has other words at the border
    levels, cover = written("\n".join((roles * 4)[first:]), (60, 0), 20)
    page = 16 + 0.86 * levels * cover
    rolled = torch.stack([page.roll(-6 * n, 0) for n in range(len(TIMES))])
    return Shot(rolled, (Y < 24) | (Y >= HEIGHT - 24))


def line_art(scene: Tensor, _: Tensor) -> Shot:
    u, v = X - 5.5 * TIMES + int(scene.mean()) % 32, Y - 3.5 * TIMES
    strokes = v - 40 - 0.08 * u, u - 60 - 0.12 * v, (u - 230).hypot(v - 130) - 55, v - 200 + 0.3 * u
    ink = (1.5 - torch.stack(strokes).abs().amin(0)).clamp(0, 1)
    return Shot(
        225 - 205 * ink, (torch.minimum(X, WIDTH - X) < 32) | (torch.minimum(Y, HEIGHT - Y) < 32)
    )


def letterbox(scene: Tensor, _: Tensor) -> Shot:
    inside = torch.minimum(Y, HEIGHT - 1 - Y) - 38  # rows from the nearer bar
    return Shot(panned(scene[0], 4, 2).where(inside >= 0, 16), (inside >= -8) & (inside < 16))


def overlay(scene: Tensor, _: Tensor) -> Shot:
    levels, cover = written("SCORE 01250\nLIVES 3", (20, 20), 24)
    clip = _bytes(panned(scene[0], 1, 4).lerp(levels, cover))[:, None]
    return Shot(encoded(clip, 28)[:, 0], cover > 0.5)


def colour_only(scene: Tensor, _: Tensor) -> Shot:
    cover = disc(120 + 8 * TIMES, 100 + float(scene.mean()) % 64, 30)[:, None, ::2, ::2]
    green, red = torch.tensor([[90.0, 80], [90, 230]]).view(2, 1, 2, 1, 1)
    return Shot(torch.full_like(scene, 80), cover.amax(0) > 0, green.lerp(red, cover))


KINDS: dict[str, Callable[[Tensor, Tensor], Shot]] = {
    "steady light, for comparison": lit(lambda x: x),
    "flicker of 30%": lit(lambda x: x * (1 + 0.15 * SWING)),
    "flashes of 40 levels": lit(lambda x: x + 20 * (1 + SWING)),
    "a lamp": lit(lamp),
    "changing gamma": lit(lambda x: 255 * (x / 255) ** (1 + 0.1 * SWING)),
    "a fade to black": lit(lambda x: x * (1 - TIMES / 8)),
    "a dissolve": lambda scene, other: Shot(scene[:1].lerp(other[:1], (TIMES + 1) / 8)),
    "subtitles that change: the text": subtitles,
    "a 16 px ball at 32 px a frame: its path": ball,
    "a disc against a pan: its edge": edges,
    "rolling credits: the border": credits,
    "panned line art: the border": line_art,
    "a pan between bars: beside them": letterbox,
    "a HUD at CRF 28: its text": overlay,
    "a shape in colour alone: U and V": colour_only,
}


def _bytes(levels: Tensor) -> Tensor:
    return levels.round().clamp(0, 255).byte()


def score(shot: Shot, contender: Contender) -> float:
    """The PSNR of the new frames in the shot's region."""
    luma = _bytes(shot.luma)[:, None]
    truth = luma if shot.chroma is None else _bytes(shot.chroma)
    planes = [luma[:, 0]] if shot.chroma is None else [luma[:, 0], *truth.unbind(1)]
    footage = Footage([plane.numpy() for plane in planes], luma)[::2]
    run = contender.run(footage, 2, torch.get_num_threads())
    errors = ((run.clip if run.chroma is None else run.chroma).float() - truth).squeeze(1) ** 2
    error = errors[1::2][shot.region.expand_as(errors)[1::2]].mean()
    return min(10 * (255**2 / error).log10().item(), BEST)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--clips", type=Path, required=True, metavar="DIR", help="the test footage")
    add("--peers-python", default=sys.executable, metavar="PY", help="a Python with VapourSynth")
    add("--peers", nargs="*", default=["minterpolate", "MVTools", "DIS"])
    add("--scenes", nargs="+", default=SCENES, help="names of CIF sequences in DIR/paper")
    add("--page", type=Path)
    args = parser.parse_args()
    paths = [args.clips / f"paper/{name}_cif.mp4" for name in args.scenes]
    scenes = [Footage.read(path, range(20, 20 + len(TIMES))).clip[:, 0].float() for path in paths]
    others = [scene.flip(2) for scene in scenes[1:] + scenes[:1]]
    rows = []
    with peers(args.peers_python, args.peers) as found:
        everyone = [c for c in ours(["blend", "paper", "fast", "quality"]) if not c.version] + found
        for name, kind in KINDS.items():
            say(name)
            scores = [
                list(map(partial(score, shot), everyone)) for shot in map(kind, scenes, others)
            ]
            rows.append([name, *best_in_bold(torch.tensor(scores).mean(0).tolist(), 1)])
    note = (
        f"The mean over {len(scenes)} CIF scenes of three new frames each, with scene cuts off. "
        f"{BEST} dB stands for that or more."
    )
    headings = ["PSNR (dB)", *(label(contender.name) for contender in everyone)]
    write_block("content", f"{table(headings, rows)}\n\n{note}", args.page)


if __name__ == "__main__":
    main()
