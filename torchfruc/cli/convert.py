"""``torchfruc convert``: change the frame rate of video files."""

import argparse
import os
from pathlib import Path
from typing import Any

from torchfruc.cli.console import MISTAKES, describe, say
from torchfruc.cli.options import add_input_options, number
from torchfruc.cli.ranks import rank_device, share
from torchfruc.cli.spelling import plain_name, plain_options

_DESCRIPTION = """\
Write a video at another frame rate, keeping its duration, bit depth, colour tags,
sound and subtitles. The output gets its name only when it is complete.
"""

_EXAMPLES = """\
examples:
  torchfruc convert in.mp4 out.mp4 --factor 2
  torchfruc convert film.mkv smooth.mkv --fps 59.94 --method fast
  torchfruc convert in.mov slow.mp4 --factor 4 --slow-motion
  torchfruc convert sticker.gif sticker.webp --fps 50
  torchfruc convert clip_352x288.yuv out.mkv --input-fps 15 --factor 2 --lossless
  torchfruc convert frames/ more_frames/ --factor 2
  ffmpeg -i in.avi -f yuv4mpegpipe - | torchfruc convert - - --fps 60 | ffplay -

  a whole tree, skipping finished files; then the same on four processes:
  torchfruc convert videos/ videos_2x/ --factor 2
  torchrun --nproc-per-node 4 -m torchfruc convert videos/ videos_2x/ --factor 2
"""


def add_parser(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Declare the subcommand."""
    parser = subparsers.add_parser(
        "convert",
        help="change the frame rate of video files",
        usage="%(prog)s IN OUT (--factor N | --fps RATE) [options]",
        description=_DESCRIPTION,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.set_defaults(run=run, exits_on_signals=True)
    add = parser.add_argument
    add(
        "source",
        metavar="IN",
        help="a video, raw .yuv, a folder of images, a tree of videos, or - for Y4M",
    )
    add(
        "destination",
        metavar="OUT",
        help=".mp4, .mkv, .webm, .mov, .y4m, .gif, .webp, .avif, .apng, a folder, or - for Y4M",
    )
    add(
        "--stream",
        metavar="N",
        type=int,
        help="the video stream, as ffprobe numbers them (default: the one that a player shows)",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")

    rate = parser.add_argument_group("frame rate")
    add = rate.add_mutually_exclusive_group(required=True).add_argument
    add("--factor", metavar="N", help="output frames for each source frame: 2, 2.5, 5/2")
    add("--fps", metavar="RATE", help="output frame rate: 60, 59.94, 60000/1001")

    add = parser.add_argument_group("interpolation").add_argument
    add(
        "--method",
        metavar="NAME",
        default="quality",
        help="quality (default), fast, paper, bilateral, unilateral, blend or repeat",
    )
    add("--device", default="cpu", type=plain_name, help="cpu (default), cuda, cuda:1, mps")
    add(
        "--slow-motion",
        action="store_true",
        help="play the new frames at the source's rate; the sound is left out",
    )
    add(
        "--loop",
        action=argparse.BooleanOptionalAction,
        help="move on from the last frame to the first (default: if IN is a looping animation)",
    )
    add("--cut-threshold", metavar="T", type=number, help="0 to 1; higher finds fewer scene cuts")
    add("--no-scene-cuts", dest="scene_cuts", action="store_false", help="interpolate across cuts")
    add("--replace-repeats", action="store_true", help="replace repeated frames by in-betweens")

    add = parser.add_argument_group("output").add_argument
    add("--codec", metavar="NAME", help="h264, hevc, vp9, av1, prores, ffv1 or an FFmpeg encoder")
    add(
        "--quality",
        "--crf",
        metavar="CRF",
        type=number,
        help="constant rate factor; lower is better and larger (default for h264: 18)",
    )
    add("--lossless", action="store_true", help="keep source frames bit for bit")
    add(
        "--encoder-option",
        metavar="KEY=VALUE",
        dest="encoder_options",
        type=_key_and_value,
        action="append",
        help="an FFmpeg option for the encoder, such as preset=slow; may be repeated",
    )
    add(
        "--format",
        choices=("mp4", "mkv", "webm", "mov", "y4m", "gif", "webp", "avif", "apng", "png"),
        type=lambda text: plain_name(text).lstrip("."),
        help="for a tree: the format of every output (default: each input's own, or mp4)",
    )
    add("--overwrite", action="store_true", help="replace existing outputs")
    add_input_options(parser, with_rate=True)


def run(args: argparse.Namespace) -> int:
    """Convert one video or a tree of them."""
    from torchfruc.video.convert import convert
    from torchfruc.video.tree import is_tree
    from torchfruc.video.writing.formats import format_of_suffix

    options: dict[str, Any] = plain_options(vars(args)) | {
        "encoder_options": dict(args.encoder_options or ()),
        "device": rank_device(args.device),
        "progress": not args.quiet,
    }
    for name in ("run", "exits_on_signals", "source", "destination", "format", "quiet"):
        del options[name]
    if not args.source or not args.destination:
        raise ValueError("IN and OUT must not be empty")

    suffix = os.path.splitext(args.destination)[1]
    to_one_video = args.destination == "-" or format_of_suffix(suffix)
    if args.source != "-" and is_tree(Path(args.source)):
        if to_one_video:
            raise ValueError(f"{args.source} is a tree of videos, so OUT must be a folder")
        return _convert_tree(args, options)
    if args.format:
        raise ValueError("--format is for a tree of videos; for one video, OUT's name decides")
    with share([args.source]) as mine:
        for source in mine:
            result = convert(source, args.destination, **options)
            if not args.quiet:
                say(f"{args.destination}: {result}")
    return 0


def _convert_tree(args: argparse.Namespace, options: dict[str, Any]) -> int:
    from torchfruc._utils.destinations import is_taken
    from torchfruc.video.convert import convert, exact_rates
    from torchfruc.video.resampler import Resampler
    from torchfruc.video.tree import plan
    from torchfruc.video.writing.encoders import Encoding

    # A wrong setting is reported once, not for every file.
    exact_rates(options["factor"], options["fps"])
    Encoding(options["codec"], args.quality, args.lossless)
    Resampler(method=options["method"], device=options["device"], cut_threshold=args.cut_threshold)

    converted, skipped, failed = 0, 0, []
    with share(plan(Path(args.source), Path(args.destination), args.format)) as jobs:
        for done, (source, destination) in enumerate(jobs, 1):
            if is_taken(Path(destination)) and not args.overwrite:
                skipped += 1
                continue
            try:
                result = convert(source, destination, **options)
            except Exception as error:
                kind = "" if isinstance(error, MISTAKES) else f"{type(error).__name__}: "
                say(f"torchfruc: error: {kind}{describe(error)}")
                failed.append(source)
                continue
            converted += 1
            if not args.quiet:
                say(f"[{done}/{len(jobs)}] {destination}: {result}")
        if failed or not args.quiet:
            say(f"{converted} converted, {skipped} already done, {len(failed)} failed")
        for source in failed:
            say(f"  {source}")
    return 1 if failed else 0


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, such as preset=slow, not {text!r}")
    return key.strip().lstrip("-"), value.strip()
