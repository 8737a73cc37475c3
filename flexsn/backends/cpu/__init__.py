"""Generated C, vectorised and threaded."""
