"""Turns one step of a core into a `Program`, or says why that cannot be done."""
