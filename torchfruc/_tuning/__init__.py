"""The constants that the torch ops and the kernels share, with one topic in each file.

The same values serve all footage. A *level* is one step of 8-bit luma, from 0 to 255. Ratios are
often whole numbers that multiply the other side of a comparison, so that all back ends can decide
in integers and agree exactly.
"""
