"""Writing a file so that it appears whole or not at all, and checking that a mapped one is still whole."""

import mmap
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

File = str | os.PathLike[str]

_NEW_FILE_MODE = 0o666  # less the umask, as `open` would give
_PRIVATE_MODE = 0o600


def _inherit(draft: str, old: os.stat_result) -> None:
    """Give the draft the old file's group, owner and mode, as far as the system allows."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(draft, -1, old.st_gid)
            os.chown(draft, old.st_uid, -1)
    with suppress(OSError):
        os.chmod(draft, stat.S_IMODE(old.st_mode))


@contextmanager
def replacing(file: File) -> Iterator[BinaryIO]:
    """Yield a stream whose content replaces the file only once the block has succeeded.

    The stream writes a draft beside the file. So a failure leaves the old file whole, and a map of it stays valid.
    """
    path = os.fsdecode(file)
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.part")
    old = os.stat(path) if os.path.exists(path) else None
    if old is not None and not (stat.S_ISREG(old.st_mode) or stat.S_ISDIR(old.st_mode)):
        raise ValueError(f"cannot write {path!r}: it is a pipe, socket or device, not a regular file")
    mode = _NEW_FILE_MODE if old is None else _PRIVATE_MODE  # until it has the old file's permissions
    try:
        with open(draft, "xb", opener=partial(os.open, mode=mode)) as stream:
            if old is not None:
                _inherit(draft, old)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        is_about_draft = error.errno is not None and error.filename in (None, draft)
        if is_about_draft:  # the caller knows only the file's own name
            raise OSError(error.errno, error.strerror, path) from None
        raise
    finally:
        with suppress(OSError):
            os.remove(draft)


def check_mapping(array: NDArray[Any]) -> None:
    """Refuse a view of a mapped file that has since been cut short, because reading it would kill the process."""
    owner = array
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if not (isinstance(owner, np.memmap) and isinstance(owner.base, mmap.mmap)):
        return
    size = owner.base.size()  # of the mapped file as it is now, whatever has happened to its name
    needed = owner.offset + owner.nbytes
    if size < needed:
        raise ValueError(
            f"{owner.filename or 'a mapped file'} was truncated after it was opened, from at least {needed} bytes to "
            f"{size}: restore it, and open it again"
        )
