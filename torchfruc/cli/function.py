"""`torchfruc.convert`, the command as a Python function. It takes the same spellings."""

import functools
import os
from typing import Any

from torchfruc.cli.spelling import plain_options
from torchfruc.video.convert import convert as convert_plain
from torchfruc.video.results import Conversion


# It keeps its own `__module__`, so that a process pool can pickle it by name.
@functools.wraps(convert_plain, assigned=("__doc__", "__annotations__"))
def convert(
    source: str | os.PathLike[str], destination: str | os.PathLike[str], **options: Any
) -> Conversion:
    return convert_plain(source, destination, **plain_options(options))
