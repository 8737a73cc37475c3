"""The races on a GPU: `python -m bench.gpu`."""
