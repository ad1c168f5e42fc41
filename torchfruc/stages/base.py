"""What all stages share."""

import inspect

from torch import nn


class Stage(nn.Module):
    """A module whose constructor's keyword arguments are its attributes, and show when printed."""

    def extra_repr(self) -> str:
        names = inspect.signature(type(self).__init__).parameters
        return ", ".join(f"{name}={vars(self)[name]}" for name in names if name in vars(self))
