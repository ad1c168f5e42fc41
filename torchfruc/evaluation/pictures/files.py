"""Picture files that appear only when complete, and replace nothing unasked."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from PIL import Image

from torchfruc._utils.destinations import check_destination, staged

_FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".webp": "WEBP", ".pdf": "PDF"}


@contextmanager
def picture_file(
    path: Path, sources: Iterable[str], *, overwrite: bool
) -> Iterator[Callable[[Image.Image], None]]:
    """Check a destination before the work starts, and give the function that saves to it.

    Args:
        path: The picture's name, whose suffix chooses the format.
        sources: The command's inputs, none of which may be the destination.
        overwrite: Whether an existing file may be replaced.

    Yields:
        A function that saves an image. The file gets its name when the block ends without error.
    """
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"{path}: a picture's name must end in one of {' '.join(_FORMATS)}")
    for source in sources:
        check_destination(Path(source), path, overwrite=overwrite)
    with staged(path, folder=False, overwrite=overwrite) as temporary:
        yield lambda image: image.save(temporary, _FORMATS[path.suffix.lower()], quality=95)
