"""What all CPU kernels are built from: the compiler, threads, arrays and SIMD vectors."""
