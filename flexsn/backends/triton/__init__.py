"""Generated Triton. Only `support` imports Triton itself, and only when a kernel is built."""
