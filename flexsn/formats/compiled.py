"""Stored pickles of compiled modules name their maker by this module."""

from flexsn.loops.compiling import restored

__all__ = ["restored"]
