"""Decoded frames from a demuxer, refusing damaged ones."""

from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from itertools import chain, islice

import av

from torchfruc.video.errors import VideoError, check_frame_size, explained
from torchfruc.video.reading.animations import DEEP_ALPHA, DeepCanvas
from torchfruc.video.reading.demuxer import DECODER_OPTIONS, Demuxer

_VPX_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}


def decode(demuxer: Demuxer, **options: str) -> Generator[av.VideoFrame, None, None]:
    """Decode the main video from the demuxer's position to its end, with the best `pts` known.

    The keyword arguments are FFmpeg's options for the decoder.
    """
    in_decoding_order = demuxer.stores_decoding_order
    delay = None
    elapsed = 0
    for frame in _frames(demuxer, options):
        # PyAV has FFmpeg's choice between the two from 18.1 on.
        known = frame.dts if frame.pts is None else frame.pts
        frame.pts = getattr(frame, "best_effort_timestamp", known)
        if not demuxer.is_timed:  # a bare stream has only durations
            frame.pts = elapsed
            elapsed += frame.duration
        if in_decoding_order:  # those times run late by the frames held for reordering
            if delay is None:
                delay = (frame.dts or 0) - (demuxer.video.start_time or 0)
            frame.pts = None if frame.dts is None else frame.dts - delay
        yield frame


def frame_stamps(demuxer: Demuxer, count: int) -> list[int]:
    """Return the first frames' timestamps, for video whose packets may be fields and not frames."""
    stamps: list[int] = []
    with closing(demuxer.reopened()) as other, suppress(VideoError):  # reading will meet it
        stamps.extend(f.pts for f in islice(decode(other), count) if f.pts is not None)
    return stamps


def _frames(demuxer: Demuxer, options: dict[str, str]) -> Iterator[av.VideoFrame]:
    stream = demuxer.video
    decoder = stream.codec_context
    if decoder.width and decoder.height:
        check_frame_size(demuxer.name, decoder.width, decoder.height)
    tags = {key.lower(): value for key, value in stream.metadata.items()}
    if tags.get("alpha_mode") == "1" and decoder.name in _VPX_DECODERS:
        # FFmpeg's own VP8 and VP9 decoders drop the alpha plane.
        decoder = av.Codec(_VPX_DECODERS[decoder.name], "r").create("video")
        for tag in ("colorspace", "color_range", "color_primaries", "color_trc"):
            setattr(decoder, tag, getattr(stream.codec_context, tag))
    if not decoder.is_open:
        decoder.options = DECODER_OPTIONS | options
        if decoder.name == "h264":
            decoder.thread_count = 1  # with slice threads it does not mark damaged frames

    packets: Iterator[av.Packet] = (p for p in demuxer.packets() if p.stream is stream)
    is_deep_apng = decoder.name == "apng" and decoder.pix_fmt in DEEP_ALPHA
    canvas = DeepCanvas() if is_deep_apng else None
    count = 0
    for packet in chain(packets, [None]):  # None drains the frames held for reordering
        problem = f"truncated or corrupt after {count} frames"
        with explained(demuxer.name, problem):
            frames = canvas.decode(decoder, packet) if canvas and packet else decoder.decode(packet)
        for frame in frames:
            if frame.is_corrupt:
                raise VideoError(f"{demuxer.name}: {problem} (the decoder found errors)")
            count += 1
            yield frame
