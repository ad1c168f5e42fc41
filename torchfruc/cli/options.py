"""Options that several subcommands share."""

import argparse


def add_input_options(parser: argparse.ArgumentParser, *, with_rate: bool = False) -> None:
    """Add ``--size``, ``--pixel-format`` and, `with_rate`, ``--input-fps``."""
    group = parser.add_argument_group("inputs that do not describe themselves")
    group.add_argument(
        "--size", metavar="WxH", help="frame size of raw .yuv (default: a WxH in the file name)"
    )
    group.add_argument(
        "--pixel-format",
        metavar="NAME",
        default="yuv420p",
        help="FFmpeg pixel format of raw .yuv (default: %(default)s)",
    )
    if with_rate:
        group.add_argument(
            "--input-fps", metavar="RATE", help="frame rate of raw .yuv, images or a bare stream"
        )
