"""Stored pickles name the modules in this package, so those keep their names for good."""
