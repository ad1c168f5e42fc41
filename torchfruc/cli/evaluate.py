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

In a clip, every second frame is dropped, from its start to its end. In a triplet,
the middle frame is dropped. For triplets, give the folder of Vimeo90K, UCF101,
SNU-FILM or Middlebury as it was unpacked, or a list file. Images and RGB videos
are scored in RGB, and YUV videos on their Y plane.
"""

_EXAMPLES = """\
examples:
  torchfruc eval clips/*.mp4 --method fast quality --plot psnr.png
  torchfruc eval match_60fps.mp4 --factor 4 --json
  torchfruc eval vimeo_triplet/ --method fast quality
  torchfruc eval SNU-FILM/test-hard.txt --volume-ssim
  torchfruc eval foreman_352x288.yuv --method paper --protocol paper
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
        help="a video, raw .yuv, a folder of frames or of clips, or a folder or list of triplets",
    )

    add = parser.add_argument_group("protocol").add_argument
    add(
        "--method",
        metavar="NAME",
        nargs="+",
        action="extend",
        type=plain_name,
        help="one or more, such as quality (default), fast, paper or blend",
    )
    add(
        "--factor",
        metavar="N",
        type=whole_factor,
        default=2,
        help="keep one frame in N (default: 2)",
    )
    add(
        "--protocol",
        choices=["paper"],
        type=plain_name,
        help="score only the paper's frames: 1 to 101, or 1 to 89 of its Stefan sequence",
    )
    add("--first", metavar="N", type=int, help="the first frame to keep (default: 0)")
    add(
        "--last",
        metavar="N",
        type=_last_frame,
        help="the last frame to read, or 'end' (the default)",
    )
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

    methods = list(dict.fromkeys(args.method or ["quality"]))  # each once, in the order given
    with ExitStack() as stack:
        if args.plot:
            # The plot's name is checked first, so that a long run cannot end in that error.
            plot_file = picture_file(args.plot, args.sources, overwrite=args.overwrite)
            save_plot = stack.enter_context(plot_file)
        result = evaluate(
            args.sources,
            methods,
            factor=args.factor,
            protocol=args.protocol,
            first=args.first,
            last=args.last,
            pairs_only=args.pairs_only,
            device=args.device,
            size=args.size,
            pixel_format=args.pixel_format,
            volume_ssim=args.volume_ssim,
            on_clip=(lambda name: say(f"scoring {name}")) if sys.stderr.isatty() else None,
        )
        _print_escaped(result.to_json() if args.json else str(result))
        if args.plot:
            save_plot(plot_psnr(result))
    return 0


def _print_escaped(text: str) -> None:
    """Print text, escaping what standard output cannot encode, such as a Japanese file name."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


def _last_frame(text: str) -> int | str:
    """Parse the value of `--last`."""
    text = plain_name(text)
    if text != "end" and not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a frame number or 'end', not {text!r}")
    return text if text == "end" else int(text)
