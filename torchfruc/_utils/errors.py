"""Errors that pass between the kernels and the code that chooses them."""


class CompileError(RuntimeError):
    """Numba refused a kernel, as a later version of it might."""
