"""``torchfruc demo``: drop every second frame of a clip, rebuild it, and show the result."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from torchfruc.cli.console import say
from torchfruc.cli.options import add_input_options

if TYPE_CHECKING:
    from torch import Tensor

_DESCRIPTION = """\
Drop every second frame of a short clip, rebuild those frames with four methods,
print their PSNR, and save a side-by-side picture and an animation. Without a
video, the clip is generated. Running it again replaces the demo's own two files.
"""

_EXAMPLES = """\
examples:
  torchfruc demo
  torchfruc demo holiday.mp4 --first 300
"""

_METHODS = {
    "blend": "a cross-fade, for comparison",
    "paper": "the paper's triple motion estimation",
    "fast": "coarse-to-fine search, a vector every 16 pixels",
    "quality": "the default: a vector every 8 pixels, and acceleration",
}
_VIDEO_FRAMES = 33
_GENERATED_FRAMES = 17
_MILLISECONDS_A_PAGE = 80
# The demo writes this into its files, to know on a later run that it may replace them.
_SIGNATURE = b"made by torchfruc demo"


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "demo",
        help="see the methods at work on a generated clip, or on yours",
        usage="%(prog)s [VIDEO] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("video", metavar="VIDEO", nargs="?", help="a video, raw .yuv or a folder of frames")
    add("--first", metavar="N", type=int, help=f"use {_VIDEO_FRAMES} frames from frame N on")
    add("-o", "--output", metavar="FOLDER", type=Path, default="demo", help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace files that the demo did not make")
    add_input_options(parser)


def run(args: argparse.Namespace) -> int:
    """Run the demo."""
    from PIL.PngImagePlugin import PngInfo

    from torchfruc.evaluation import psnr
    from torchfruc.evaluation.pictures.showcase import animation, side_by_side
    from torchfruc.rate.clips import upconvert

    picture_path = args.output / "comparison.png"
    animation_path = args.output / "animation.gif"
    for path in (picture_path, animation_path):
        _check_replaceable(path, args)
    truth = _read_clip(args)
    args.output.mkdir(parents=True, exist_ok=True)
    count, _, height, width = truth.shape
    print(f"Rebuilding {count // 2} of {count} frames at {width}x{height}. Mean RGB PSNR:")
    rebuilt = {}
    for name, summary in _METHODS.items():
        rebuilt[name] = upconvert(truth[::2], 2, method=name)
        score = psnr(rebuilt[name][1::2], truth[1::2]).mean()
        print(f"  {name:<8} {score:5.2f} dB   {summary}", flush=True)

    metadata = PngInfo()
    metadata.add_text("Comment", _SIGNATURE)
    side_by_side(truth, rebuilt).save(picture_path, pnginfo=metadata, optimize=True)
    pages = animation(rebuilt["quality"], "quality")
    pages[0].save(
        animation_path,
        save_all=True,
        append_images=pages[1:],
        duration=_MILLISECONDS_A_PAGE,
        loop=0,
        comment=_SIGNATURE,
    )
    say(f"wrote {picture_path} and {animation_path}")
    return 0


def _check_replaceable(path: Path, args: argparse.Namespace) -> None:
    """Refuse to write over the input, or unasked over a file that the demo did not make."""
    if not path.exists():
        return
    if args.video and Path(args.video).exists() and path.samefile(args.video):
        raise ValueError(f"{path}: the output is the input; choose another folder with --output")
    with path.open("rb") as file:
        if not args.overwrite and _SIGNATURE not in file.read(2048):
            raise FileExistsError(f"{path}: not made by the demo; pass --overwrite to replace it")


def _read_clip(args: argparse.Namespace) -> "Tensor":
    """Return the clip to rebuild. It has an odd number of frames, so that the last one is kept."""
    from torchfruc.evaluation import moving_scene

    if args.video is None:
        if args.first is not None:
            raise ValueError("--first is for a video; name one")
        # At its usual speed, the scene is so easy that `fast` and `quality` look alike.
        return moving_scene(_GENERATED_FRAMES, 288, 512, speed=3)

    from torchfruc.evaluation.excerpts import read_rgb  # needs the `video` extra

    first = args.first or 0
    clip = read_rgb(
        args.video, args.size, args.pixel_format, first=first, count=_VIDEO_FRAMES, at_least=3
    )
    return clip if len(clip) % 2 else clip[:-1]
