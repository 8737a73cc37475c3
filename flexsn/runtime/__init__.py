"""Runs a call: checks which trace holds, and takes the kernels or a fallback."""
