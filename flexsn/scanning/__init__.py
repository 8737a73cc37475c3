"""Scans of a step from `(carry, x)` to `(carry, y)`, in which all three are trees of tensors."""
