"""``torchfruc eval``: score methods on footage whose true frames are known."""

import argparse
import sys
from contextlib import ExitStack
from pathlib import Path

from torchfruc.cli.console import say
from torchfruc.cli.options import add_input_options, whole_factor
from torchfruc.cli.spelling import plain_name

_DESCRIPTION = """\
Drop frames, rebuild them, and report PSNR and SSIM for each clip and on average.

The defaults are the paper's protocol: counting from 0, keep frames 1, 3, ... 101,
rebuild those between with scene cuts off, and compare the stored Y plane. The
paper's Stefan sequence had 90 frames, so a 352-pixel-wide clip of that name stops
at frame 89 unless --last is given. Triplets are compared in RGB: give the folder
of Vimeo90K, UCF101, SNU-FILM or Middlebury as it was unpacked, or a list file.
"""

_EXAMPLES = """\
examples:
  torchfruc eval clips/*.mp4 --method unilateral bilateral paper
  torchfruc eval foreman_352x288.yuv --method paper quality --plot psnr.png
  torchfruc eval match_60fps.mp4 --factor 4 --first 0 --last end --json
  torchfruc eval vimeo_triplet/ --method fast quality
  torchfruc eval SNU-FILM/test-hard.txt --volume-ssim
"""


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "eval",
        help="score methods by rebuilding dropped frames",
        usage="%(prog)s SOURCE [SOURCE ...] [--method NAME [NAME ...]] [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run)
    parser.add_argument(
        "sources",
        metavar="SOURCE",
        nargs="+",
        help="a video, raw .yuv, a folder of frames, or a folder or list file of triplets",
    )

    add = parser.add_argument_group("protocol").add_argument
    add(
        "--method",
        metavar="NAME",
        nargs="+",
        action="extend",
        type=plain_name,
        help="any of quality (default), fast, paper, bilateral, unilateral, blend and repeat",
    )
    add(
        "--factor",
        metavar="N",
        type=whole_factor,
        default=2,
        help="keep one frame in N (default: 2)",
    )
    add("--first", metavar="N", type=int, help="the first frame to keep (default: 1)")
    add("--last", metavar="N", type=_last, help="the last frame to read, or 'end' (default: 101)")
    add("--pairs-only", action="store_true", help="use two frames only, without their neighbours")
    add("--volume-ssim", action="store_true", help="SSIM across the channels, as RIFE reports it")
    add("--device", default="cpu", type=plain_name, help="cpu (default), cuda, cuda:1, mps")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON, with every frame's scores")
    add("--plot", metavar="PICTURE", type=Path, help="save a plot of PSNR per frame")
    add("--overwrite", action="store_true", help="replace an existing plot")
    add_input_options(parser)


def run(args: argparse.Namespace) -> int:
    """Evaluate and print the result."""
    from torchfruc.evaluation import evaluate
    from torchfruc.evaluation.pictures.charts import plot_psnr
    from torchfruc.evaluation.pictures.files import picture_file

    with ExitStack() as stack:
        if args.plot:
            plot = picture_file(args.plot, args.sources, overwrite=args.overwrite)
            save = stack.enter_context(plot)
        result = evaluate(
            args.sources,
            list(dict.fromkeys(args.method or ["quality"])),
            factor=args.factor,
            first=args.first,
            last=args.last,
            pairs_only=args.pairs_only,
            device=args.device,
            size=args.size,
            pixel_format=args.pixel_format,
            volume_ssim=args.volume_ssim,
            on_clip=(lambda name: say(f"scoring {name}")) if sys.stderr.isatty() else None,
        )
        print(result.to_json() if args.json else result)
        if args.plot:
            save(plot_psnr(result))
    return 0


def _last(text: str) -> int | str:
    text = plain_name(text)
    if text != "end" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a frame number or 'end', not {text!r}")
    return text if text == "end" else int(text)
