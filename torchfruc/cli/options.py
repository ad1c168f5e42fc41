"""Options that several subcommands share."""

import argparse

from torchfruc.cli.spelling import plain_number


def number(text: str) -> float:
    """An argparse type: a float, which may have a decimal comma."""
    try:
        plain = plain_number(text, "the number")
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    return float(plain)


def whole_factor(text: str) -> int:
    """An argparse type: "2" or "2x"."""
    if not text.strip(" xX\u00d7").isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number such as 2, not {text!r}")
    return int(plain_number(text, "factor"))


def add_input_options(parser: argparse.ArgumentParser, *, with_timing: bool = False) -> None:
    """Add the options for raw video and, `with_timing`, those that say when frames are shown."""
    group = parser.add_argument_group("inputs that do not describe themselves")
    group.add_argument(
        "--size", metavar="WxH", help="frame size of raw .yuv (default: a WxH in the file name)"
    )
    group.add_argument(
        "--pixel-format",
        metavar="NAME",
        help="FFmpeg pixel format of raw .yuv (default: the one in the file name, or yuv420p)",
    )
    if with_timing:
        group.add_argument(
            "--input-fps", metavar="RATE", help="frame rate of raw .yuv, images or a bare stream"
        )
        group.add_argument(
            "--missing-frames",
            metavar="ACTION",
            default="error",
            help="for a gap in the numbers of images: error (default), interpolate or ignore",
        )
