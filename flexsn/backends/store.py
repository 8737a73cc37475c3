"""Keeps built kernels on disk.

An entry is `<key>/<digest><suffix>`. It appears by an atomic rename, so builders need no lock, and
it is used only if it still has its digest, since loading a truncated binary can crash.
"""

import hashlib
import os
import re
import tempfile
from pathlib import Path

import platformdirs


def cache_folder() -> Path:
    chosen = os.environ.get("FLEXSN_CACHE_DIR")
    return (
        Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("flexsn")
    )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def key_of(source: str, *facts: object) -> str:
    """`facts` are all else that the binary depends on."""
    code = re.sub(r"(?m)^ *//.*\n", "", source)  # Moving a core within its file builds nothing.
    return _digest(repr((code, *facts)).encode())


def _private(folder: Path) -> Path:
    """Make a folder, and refuse it if anyone else could have put code there."""
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise PermissionError(f"{folder} is not private")
    return folder


def entry(key: str) -> Path:
    """A private folder in the cache."""
    root = cache_folder()
    root.parent.mkdir(parents=True, exist_ok=True)
    return _private(_private(_private(root) / f"kernels-{getattr(os, 'getuid', str)()}") / key)


def fetch(key: str, suffix: str) -> Path | None:
    """Raises OSError if the cache cannot be used, as `keep` does."""
    for file in entry(key).glob(f"*{suffix}"):
        if _digest(file.read_bytes()) == file.stem:
            return file
        file.unlink(missing_ok=True)
    return None


def keep(key: str, suffix: str, data: bytes) -> Path:
    file = entry(key) / f"{_digest(data)}{suffix}"
    handle, partial = tempfile.mkstemp(dir=file.parent, suffix=".partial")
    try:
        with os.fdopen(handle, "wb") as opened:
            opened.write(data)
        os.replace(partial, file)
    except PermissionError:
        # Windows cannot replace a library that is loaded, as another builder's equal one may be.
        if not file.is_file() or file.read_bytes() != data:
            raise
    finally:
        Path(partial).unlink(missing_ok=True)
    return file
