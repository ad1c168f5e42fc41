import numba
import numpy as np
import pytest

from torchfruc._kernels.cpu.runtime import compiler, internals


def compiled_helper():
    """What Numba holds for a helper, after a call through it."""
    triple = compiler.inline(lambda x: 3 * x)
    assert numba.njit(lambda x: triple(x) + triple(2))(np.int64(5)) == 21
    return list(triple.overloads.values())


def test_a_helper_is_typed_once_and_gets_no_machine_code_of_its_own():
    (result,) = compiled_helper()
    assert not result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


@pytest.mark.parametrize("part", ["lean_pipeline", "ignore_constants"])
def test_helpers_work_without_numbas_private_parts(monkeypatch, part):
    monkeypatch.delattr(internals, part)
    if part == "lean_pipeline":
        monkeypatch.setattr(compiler, "_helper_pipeline", compiler._helper_pipeline.__wrapped__)
    assert compiled_helper()
