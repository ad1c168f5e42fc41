"""``torchfruc convert``: change the frame rate of video files."""

import argparse
from dataclasses import fields

from torchfruc.cli.options import add_input_options, number
from torchfruc.cli.ranks import rank_device
from torchfruc.cli.spelling import plain_options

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
    add("--device", default="cpu", help="cpu (default), cuda, cuda:1, mps")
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
    add(
        "--no-deinterlace",
        dest="deinterlace",
        action="store_false",
        help="take frames that are marked as interlaced for whole pictures",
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
        metavar="NAME",
        help="for a tree, the format of every output: mp4, mkv, webm, mov, y4m, gif, webp, avif, "
        "apng or png (default: each input's own)",
    )
    add("--overwrite", action="store_true", help="replace existing outputs")
    add_input_options(parser, with_timing=True)


def run(args: argparse.Namespace) -> int:
    """Convert one video or a tree of them, and return the exit status."""
    from torchfruc.cli.reporter import Reporter
    from torchfruc.video.jobs import TreeError, run_jobs
    from torchfruc.video.settings import Settings, exact_factor, exact_fps

    # Each option is named as its field of `Settings`.
    typed = vars(args) | {"progress": not args.quiet}
    options = plain_options({field.name: typed[field.name] for field in fields(Settings)})
    options["factor"] = exact_factor(options["factor"])
    options["fps"] = exact_fps(options["fps"])
    options["input_fps"] = exact_fps(options["input_fps"])
    options["encoder_options"] = dict(args.encoder_options or ())
    options["device"] = rank_device(options["device"])
    reporter = Reporter(args.destination, quiet=args.quiet)
    try:
        run_jobs(args.source, args.destination, Settings(**options), reporter)
    except TreeError:  # the reporter has listed the videos that failed
        return 1
    return 0


def _key_and_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, such as preset=slow, not {text!r}")
    return key.strip().lstrip("-"), value.strip()
