"""The CPU kernels, written in Numba.

Each op that is marked `@twin` has a function of the same name here, at the same path as under
`torchfruc.ops`. The torch op is the specification, so read it first. A module here says only how
its kernel differs, and why.

A module has up to three kinds of function:

- An *entry function* is plain Python. It views tensors as arrays, allocates the results, and calls
  `run`. It trusts its arguments, which the op has checked.
- A `@kernel` is compiled. It works on one `Band` of rows, and threads share the bands.
- An `@inline` or `@routine` function is a compiled helper of kernels.

Compiled code cannot allocate, so it keeps temporary values in `scratch` memory that belongs to its
thread. It reads and writes through a `Pointer`, with no bounds checks. A `Lanes` is a SIMD vector,
whose elements are called lanes. The word "vector" alone means a motion vector, except in `runtime`.

These names mean the same everywhere:

- `n` is a sample of the batch, and `c` a channel.
- `y` and `x` are the row and column of a pixel; `j` and `i` are those of a block, cell or tile.
- `side` is 0 for frame0 or the forward field, and 1 for frame1 or the backward field.
- `pitch` is the number of elements from one row of a plane to the next.
- `picture` is the part of a frame that lies between its letterbox bars.
- A name that ends in `bits` is a base-2 logarithm, for use in a shift.
- A *key* is a cost in the high bits of an integer and an index in the low ones. The minimum of
  some keys is then their argmin too, and a tie goes to the lowest index.
- A *SAD* is a sum of absolute differences.
"""
