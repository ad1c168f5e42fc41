"""The way through RGB and back, for methods that cannot work in a video's own planes."""

from dataclasses import replace

from torchfruc.video.colour import FULL, Colour, rgb_layout, to_rgb
from torchfruc.video.errors import VideoError, explained
from torchfruc.video.filters import Filters, conversion
from torchfruc.video.pixels import Planes, from_planes, layout_of, to_planes
from torchfruc.video.reading.reader import Picture


class RgbRoundTrip:
    """For the pictures of the video that starts with `first`."""

    def __init__(self, first: Picture) -> None:
        own, colour = layout_of(first.frame.format.name).without_range, Colour.of(first.frame)
        if colour.rare_matrix:
            raise VideoError(
                f"{first.source}: the method needs RGB, but the {colour.rare_matrix} colour "
                "matrix cannot be converted both ways; choose another method"
            )
        self._name, self._layout = first.source, rgb_layout(own, alpha=own.has_alpha)
        self._colour = colour.converted(own, self._layout, can_tag=True)
        size = first.frame.width, first.frame.height
        steps = conversion(
            size, own.name, colour if own.has_colour else replace(colour, range=FULL)
        )
        self._back = Filters(steps, size, self._layout, self._colour)

    def there(self, picture: Picture) -> Planes:
        """One group of R, G, B and perhaps A, filling the range of its dtype."""
        with explained(self._name, "cannot be turned into RGB"):
            return to_planes(to_rgb(picture.frame, self._name, alpha=self._layout.has_alpha))

    def back(self, planes: Planes) -> Planes:
        """Undo `there`."""
        frame = from_planes(planes, self._layout)
        self._colour.apply(frame)
        with explained(self._name, "cannot be turned back from RGB"):
            return to_planes(*self._back(frame))
