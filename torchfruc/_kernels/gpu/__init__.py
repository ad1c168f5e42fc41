"""Triton twins of the hot ops, for CUDA and ROCm tensors.

A twin has the path, name and arguments of its op in `torchfruc.ops`. That op is the specification
and explains the method; the comments here explain how the work is laid out on a GPU.

Some of Triton's terms, and some of ours:

- A *program* is one instance of a kernel, which CUDA calls a thread block. The word *block* always
  means a square of pixels with one motion vector.
- An *item* is what a kernel computes one result for, such as a pixel or a block. A program takes
  `LANES` items side by side.
- A *tile* is a tensor inside a program. Triton spreads it over the program's threads.
- `n` is the number of a pair in the batch. `image` counts both frames of all pairs.
- `n0, c0, y0, x0` are the four strides of `frame0`, as `strided` passes them, and so on.
"""
