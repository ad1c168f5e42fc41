"""``torchfruc inspect``: draw what a method makes of one pair of frames."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from torchfruc.cli.console import say
from torchfruc.cli.options import add_input_options, number
from torchfruc.cli.spelling import plain_name

if TYPE_CHECKING:
    from torch import Tensor

_DESCRIPTION = """\
Save one captioned picture of an interpolation. For the paper's method it has the
vector fields, the holes, the threshold map and the three candidate frames.
"""

_EXAMPLES = """\
examples:
  torchfruc inspect stefan.mp4 --frame 60 -o stefan.png
  torchfruc inspect in.mp4 --after 200 --method quality
  torchfruc inspect im1.png im3.png --truth im2.png
"""


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "inspect",
        help="draw the motion and intermediate frames of one pair",
        usage="%(prog)s (VIDEO [--frame N | --after N] | IMAGE IMAGE) [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    parser.add_argument("sources", metavar="VIDEO | IMAGE IMAGE", nargs="+", help="the frames")

    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--frame",
        metavar="N",
        type=int,
        help="drop frame N, counted from 0, and rebuild it from its neighbours (default: 1)",
    )
    add("--after", metavar="N", type=int, help="make a new frame between frames N and N+1")
    add("--truth", metavar="IMAGE", help="the real frame between two images")

    add = parser.add_argument
    add(
        "--method",
        metavar="NAME",
        default="paper",
        type=plain_name,
        help="paper (default), fast or quality",
    )
    add("--time", metavar="T", type=number, default=0.5, help="0 to 1 (default: %(default)s)")
    add("--panel-width", metavar="PIXELS", type=int, help="default: the frame's, from 352 to 640")
    add(
        "-o",
        "--output",
        metavar="PICTURE",
        type=Path,
        default="inspect.png",
        help="default: %(default)s",
    )
    add("--overwrite", action="store_true", help="replace an existing picture")
    add_input_options(parser)


def run(args: argparse.Namespace) -> int:
    """Draw and save the picture."""
    from torchfruc.evaluation.pictures.files import picture_file
    from torchfruc.evaluation.pictures.inspection import draw_analysis

    inputs = [*args.sources, args.truth] if args.truth else args.sources
    with picture_file(args.output, inputs, overwrite=args.overwrite) as save:
        frames = _from_video(args) if len(args.sources) == 1 else _from_images(args)
        picture = draw_analysis(
            frames[0],
            frames[-1],
            truth=frames[1] if len(frames) == 3 else None,
            t=args.time,
            method=args.method,
            panel_width=args.panel_width,
        )
        save(picture)
    say(f"wrote {args.output}")
    return 0


def _from_images(args: argparse.Namespace) -> "Tensor":
    """Read two images, with the truth between them if there is one. (2 or 3, 3, H, W)"""
    from torchfruc.datasets.triplet_files.images import read_images

    if len(args.sources) > 2:
        raise ValueError("give one video or two images; a true middle frame goes after --truth")
    if args.frame is not None or args.after is not None:
        raise ValueError("--frame and --after are for one video, not for two images")
    earlier, later = args.sources
    if args.truth is None:
        return read_images(earlier, later)
    return read_images(earlier, args.truth, later)


def _from_video(args: argparse.Namespace) -> "Tensor":
    """Read the pair after `--after`, or `--frame` with its two neighbours. (2 or 3, 3, H, W)"""
    from torchfruc.evaluation.excerpts import read_rgb

    if args.truth:
        raise ValueError("--truth is for two images; in a video, --frame N is the true frame")
    if args.after is not None:
        first = args.after
        count = 2
    else:
        first = 0 if args.frame is None else args.frame - 1
        count = 3
        if first < 0:
            raise ValueError("--frame must be 1 or more: the frame before it is needed")
        if args.time != 0.5:
            raise ValueError("a dropped frame is at time 0.5; use --time with --after N")
    return read_rgb(
        args.sources[0], args.size, args.pixel_format, first=first, count=count, at_least=count
    )
