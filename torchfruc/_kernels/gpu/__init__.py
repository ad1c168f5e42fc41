"""Triton twins of the hot ops, for CUDA and ROCm tensors."""
