"""`for task in claim(queue)`: how the threads that run one kernel share out its work."""

from typing import Any

from numba import types
from numba.core.imputils import RefType, iternext_impl
from numba.extending import intrinsic, lower_builtin, models, register_model


class _Claims(types.SimpleIteratorType):
    def __init__(self) -> None:
        super().__init__("Claims", types.int64)


@register_model(_Claims)
class _ClaimsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, claims: _Claims) -> None:
        super().__init__(manager, claims, manager.lookup(types.int64).get_value_type().as_pointer())


@intrinsic
def claim(_: Any, queue: Any) -> Any:
    """Count down from `queue[0] - 1` to `queue[1]`. Each number goes to one of the threads."""

    def codegen(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return context.make_array(queue)(context, builder, values[0]).data

    return _Claims()(queue), codegen


@lower_builtin("iternext", _Claims)
@iternext_impl(RefType.UNTRACKED)
def _next_task(context: Any, builder: Any, _: Any, values: Any, result: Any) -> None:
    one = context.get_constant(types.int64, 1)
    left = builder.atomic_rmw("sub", values[0], one, "monotonic")
    result.set_valid(builder.icmp_signed(">", left, builder.load(builder.gep(values[0], [one]))))
    result.yield_(builder.sub(left, one))
