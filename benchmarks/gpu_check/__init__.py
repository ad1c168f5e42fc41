"""What `.ci/gpu` runs: the checks and timings that only a real GPU can give.

A *part* is a function that takes a `Rig` and yields `Finding`s. `parts` lists them, and runs one.
`runner` gives each a process of its own, because a CUDA error spoils all later work in a process.
`report` judges what they found.

The parts are in `results` (are the frames right?), `ordering` (streams, waits and graphs), `timing`
and `tools` (pytest and NVIDIA's sanitizer).
"""
