"""Runs the Triton kernels' sm_80 machine code on the CPU, and counts what it does.

`driver` takes the place of CUDA's, so Triton binds, builds and launches as it does on a GPU.
`binary` disassembles a kernel, and `operands`, `integers`, `floats` and `warps` turn each of its
instructions into C. `machine.c` runs that warp by warp on real pixels, so loop trips, branches and
addresses are counted and not guessed. `costs` turns the counts into a bound on the time.

An instruction such as `IMAD.WIDE R2, R0, 0x4, R6` has an `op` (IMAD), `mods` (WIDE) and `args`. Its
*form* is the C for it, with the numbers of its registers left open, so that one compiled form
serves many instructions. In a form, `w` is the warp, `l` a lane, `m` the mask of active lanes, `o`
those open numbers and `c` the constants. `machine.h` has the macros.
"""
