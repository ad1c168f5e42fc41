"""Raw ``.yuv`` files, which hold pixels and nothing else."""

import re
from pathlib import Path

import av

from torchfruc.video.errors import VideoError, check_frame_size
from torchfruc.video.reading.demuxer import Demuxer

_SIZE = re.compile(r"(?<!\d)(\d{1,9})[x\u00d7](\d{1,9})(?!\d)", re.IGNORECASE)
# As test sequences are named: "444", "P444", "yuv422p10", "444p10le", "I420", "10b", "420p10bit".
_CHROMA = re.compile(r"(?:yuv|i|p)?(4(?:00|11|20|22|40|44))p?(\d\d?)?(?:le)?")
_DEPTH = re.compile(r"(?<![a-oq-z\d])(8|9|10|12|14|16)(?:[-_ ]?bits?|b(?!\d))(?![a-z])")
# These may state a format or something else. The 10 of "420_10" could be bits or a frame rate.
_IN_DOUBT = re.compile(
    r"(?<![a-z\d])(?:"
    r"(?:yuv|i|p)?4(?:00|20|22|44)p?[-_ ](?:10|12|16)(?![-_ ]?(?:bit|fps|hz))|(?:10|12|16)bp[pc]"
    r"|(?:yuv)?4[-:_](?:2[-:_]2|4[-:_]4)|uyvy|yuyv|yuy2|v210|rgb|gbr"
    r")(?![a-z\d])"
)


def open_raw(path: Path, size: str | None, pixel_format: str | None) -> Demuxer:
    """Open raw video of the given "WxH" size and pixel format, or else of those in its name."""
    file_bytes = path.stat().st_size
    width, height = _frame_size(path, size)
    check_frame_size(str(path), width, height)
    pixel_format = (pixel_format or _pixel_format_in_name(path)).strip().lower()
    if pixel_format not in av.video.format.names or not av.VideoFormat(pixel_format).components:
        raise VideoError(
            f"unknown --pixel-format {pixel_format!r}; "
            "use an FFmpeg name such as yuv420p, yuv422p10le or gray"
        )

    # At one frame a second, FFmpeg's bit rate is the size of a frame.
    options = {"video_size": f"{width}x{height}", "pixel_format": pixel_format, "framerate": "1"}
    demuxer = Demuxer(str(path), "rawvideo", None, **options)
    frame_bytes = (demuxer.video.codec_context.bit_rate or 0) // 8
    if frame_bytes and file_bytes % frame_bytes:
        raise VideoError(
            f"{path}: {file_bytes} bytes is not a whole number of {width}x{height} {pixel_format} "
            "frames; the file is truncated, or --size or --pixel-format is wrong"
        )
    return demuxer


def _frame_size(path: Path, size: str | None) -> tuple[int, int]:
    if size is not None:
        match = _SIZE.fullmatch("".join(str(size).split()))
        if not match:
            raise VideoError(f"--size must be WIDTHxHEIGHT, such as 352x288, not {size!r}")
        return int(match[1]), int(match[2])
    sizes = set(_SIZE.findall(path.stem))
    if len(sizes) != 1:
        raise VideoError(f"{path}: raw video does not state its frame size; pass --size WxH")
    width, height = sizes.pop()
    return int(width), int(height)


def _pixel_format_in_name(path: Path) -> str:
    """Return the format that a name states, as in ``a_1920x1080_10bit_444.yuv``, or yuv420p."""
    stem = _SIZE.sub(" x ", path.stem.lower())
    if doubtful := _IN_DOUBT.search(stem):
        raise VideoError(f"{path}: {doubtful[0]} in the name may be a format; pass --pixel-format")
    names = set()  # FFmpeg's own, such as nv12
    chromas = set()
    depths = set(_DEPTH.findall(stem))
    stem = _DEPTH.sub(" ", stem)
    after_size = re.findall(r"[a-z\d]+", stem.rpartition(" x ")[2])
    for word in re.findall(r"[a-z\d]+", stem):
        # Before the size, "gray" may be part of a title, and "444" may be a serial number.
        if (word.isdecimal() or word.isalpha()) and word not in after_size:
            if word in ("422", "444"):
                chromas |= {word, "420"}
            continue
        if word == "yv12":
            raise VideoError(f"{path}: YV12 has its chroma planes swapped; save it as yuv420p")
        if found := _CHROMA.fullmatch(word):
            chromas.add(found[1])
            depths |= {found[2]} - {None}
        elif word in av.video.format.names and av.VideoFormat(word).components:
            names.add(word)
        elif f"{word}le" in av.video.format.names:
            names.add(f"{word}le")

    named_depths = {str(av.VideoFormat(name).components[0].bits) for name in names}
    if chromas or not names or depths - named_depths:
        for chroma in chromas or ["420"]:
            family = "gray" if chroma == "400" else f"yuv{chroma}p"
            names |= {family if bits == "8" else f"{family}{bits}le" for bits in depths or ["8"]}
    if len(names) > 1 or not names <= av.video.format.names:
        listed = " or ".join(sorted(names))
        raise VideoError(f"{path}: the name suggests {listed}; pass --pixel-format")
    return names.pop()
