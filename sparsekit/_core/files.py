"""Writing a file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

File = str | os.PathLike[str]


@contextmanager
def replacing(file: File) -> Iterator[BinaryIO]:
    """A stream whose content replaces the file only at the end, so a failure, or a map of the old one, is safe."""
    path = os.fsdecode(file)
    target = os.path.realpath(path)
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename not in (None, draft) or error.errno is None:  # about some other file
            raise
        raise OSError(error.errno, error.strerror, path) from None
    finally:
        with suppress(OSError):
            os.remove(draft)
