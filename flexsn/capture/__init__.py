"""Finds the tensors and Python values that a core reads, and tells when they changed."""
