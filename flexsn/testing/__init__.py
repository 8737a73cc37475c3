"""Checks that a backend gives what the plain loop gives, and Hypothesis strategies to do it on."""

from flexsn.testing.reference import assert_matches_reference
from flexsn.testing.strategies import dtypes, laid_out, layouts, sequences, shapes

__all__ = ["assert_matches_reference", "dtypes", "laid_out", "layouts", "sequences", "shapes"]
