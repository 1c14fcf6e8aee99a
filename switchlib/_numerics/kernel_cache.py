"""numba's cache of machine code, made so that no fault in it costs more than a compilation.

numba keeps an index for each function, and a numbered file for each entry. It raises an error if
either is damaged or cannot be written. It also trusts the index, which it writes first. So after a
full disk, or a race between two processes, an entry can lead to code that was compiled from older
source, for other types or for another processor.
"""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from switchlib._numerics.progress import explain_compiling


class KernelCache(FunctionCache):
    """Takes a load that fails as a miss, and a save that fails as none."""

    _enabled = False  # until a writable folder is found
    _cache_path = None

    def __init__(self, function: Callable[..., Any], *, is_slow: bool = True) -> None:
        self._is_slow = is_slow  # to compile, so that the wait needs explaining
        with suppress(RuntimeError):
            super().__init__(function)
            stamp = self._impl.locator.get_source_stamp()
            self._cache_file: Any = _CheckedFiles(self._cache_file, (numba.__version__, stamp))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # unpickling a damaged file can raise anything
            # numba's own method first imports its whole compiler, which takes half a second.
            rtsys.initialize(context)
            if found := self._load_overload(signature, context):
                return found
        if self._is_slow:
            explain_compiling()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _CheckedFiles:
    """numba's `files`, in which each entry also holds a checksum, and says what it is for."""

    def __init__(self, files: Any, origin: object) -> None:
        self._files = files
        self._origin = origin
        self.flush = files.flush

    def load(self, key: object) -> Any:
        entry = self._files.load(key)
        if entry is None:
            return None
        origin, own_key, code = pickle.loads(zlib.decompress(entry))
        if origin != self._origin or own_key != key:
            return None
        return code

    def save(self, key: object, code: object) -> None:
        entry = zlib.compress(dumps((self._origin, key, code)), level=0)  # only for the checksum
        try:
            self._files.save(key, entry)
        except Exception:  # a damaged index would stop every later save
            self.flush()
            self._files.save(key, entry)
