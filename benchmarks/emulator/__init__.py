"""Runs the Triton kernels' sm_80 machine code on the CPU, and counts what it does.

`driver` takes the place of CUDA's, so Triton binds, builds and launches as it does on a GPU.
`binary` disassembles a kernel, and `operands`, `integers`, `floats` and `warps` turn each of its
instructions into C. `machine.c` runs that warp by warp on real pixels, so loop trips, branches and
addresses are counted and not guessed. `costs` turns the counts into a bound on the time.
"""
