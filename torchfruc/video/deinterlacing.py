"""Deinterlacing, so that motion is estimated on whole pictures and nothing comes out combed."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import av

from torchfruc.video.errors import VideoError, explained
from torchfruc.video.filters import Filters
from torchfruc.video.reading.reader import Picture


class Deinterlacer:
    """Turns each field of an interlaced frame into a picture of its own, as players do.

    Frames that are not marked as interlaced pass through unchanged.

    Args:
        enabled: Whether to deinterlace at all. Some cameras mark progressive video as interlaced.
        lossless: Whether an interlaced frame is an error, as it could not be kept bit for bit.

    Attributes:
        frames_read: How many frames have come in so far.
        saw_interlacing: Whether any of them was marked as interlaced.
    """

    def __init__(self, enabled: bool, *, lossless: bool) -> None:
        self.frames_read = 0
        self.saw_interlacing = False
        self._enabled = enabled
        self._lossless = lossless
        self._filters: Filters | None = None
        self._last_number = 0  # of the frame whose field came out last
        # The pictures that are inside the filter, by their number. It looks one frame ahead.
        self._waiting: deque[tuple[int, Picture]] = deque()

    def __call__(self, pictures: Iterable[Picture]) -> Iterator[Picture]:
        """Yield the pictures of one video, with two for each frame that is interlaced."""
        for picture in pictures:
            self.frames_read += 1
            if picture.frame.interlaced_frame and not self.saw_interlacing:
                self.saw_interlacing = True
                self._filters = self._build_filters(picture) if self._enabled else None
            if self._filters is None:
                yield picture
                continue
            picture.frame.pts = self.frames_read
            self._waiting.append((self.frames_read, picture))
            yield from self._push(picture.frame)
        if self._filters:
            yield from self._push(None)

    def _build_filters(self, picture: Picture) -> Filters:
        if self._lossless:
            raise VideoError(
                f"{picture.source}: --lossless cannot be met: the video is interlaced, so its "
                "fields must become frames; if it is only marked so, pass --no-deinterlace"
            )
        deinterlace = "bwdif", "mode=send_field:deint=interlaced"
        return Filters(deinterlace, ("format", picture.frame.format.name))

    def _push(self, frame: av.VideoFrame | None) -> Iterator[Picture]:
        assert self._filters is not None
        with explained(self._waiting[0][1].source, "cannot be deinterlaced"):
            ready = self._filters(frame)
        for field in ready:
            # The filter stamps the fields of frame n with 2n and 2n + 1, or both with 2n if the
            # video has no other frame.
            number = (field.pts or 0) // 2
            is_second_field = number == self._last_number
            self._last_number = number
            while self._waiting[0][0] < number:
                self._waiting.popleft()
            picture = self._waiting[0][1]
            if not picture.frame.interlaced_frame:
                yield picture
                continue
            shown_for = picture.duration
            if len(self._waiting) > 1:
                shown_for = min(shown_for, self._waiting[1][1].time - picture.time)
            # The second field lasts to the frame's end, which matters for a video's last frame.
            delay = shown_for / 2 if is_second_field else 0
            yield replace(
                picture, frame=field, time=picture.time + delay, duration=picture.duration - delay
            )
