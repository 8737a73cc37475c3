"""A null GPU: PyPI's CUDA build of torch on an "H100" whose kernels do nothing.

Tensors on `cuda:0`, the choice of operators, the allocator, autograd's thread, graph capture and
the builds for sm_90 are real. No value is, unless `computing` supplies it. `run.py` starts Python
on it, and `counting` tells what reaches it.
"""
