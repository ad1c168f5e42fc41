"""The base class of the stock stages. A replacement stage can be any `nn.Module`."""

import inspect

from torch import nn


class Stage(nn.Module):
    """A module that prints its settings: the attributes named like its constructor's arguments."""

    def extra_repr(self) -> str:
        names = inspect.signature(type(self).__init__).parameters
        return ", ".join(f"{name}={vars(self)[name]}" for name in names if name in vars(self))
