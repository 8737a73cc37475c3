"""Turns a `Program` into passes over time. Both backends generate code from these."""
