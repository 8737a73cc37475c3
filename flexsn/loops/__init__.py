"""`flexsn.compile`: rewrites the time loops in a function's source, so that they run as scans."""
