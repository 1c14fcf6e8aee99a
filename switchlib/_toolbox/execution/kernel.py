"""A Jupyter kernel that runs in this Python, whichever kernels the user has installed."""

import asyncio
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jupyter_client.asynchronous.client import AsyncKernelClient
from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from nbclient.exceptions import DeadKernelError
from nbformat import NotebookNode
from papermill.engines import NBClientEngine

from switchlib._numerics.progress import COMPILING_VARIABLE, explain_compiling
from switchlib._numerics.threads import WAIT_SECONDS
from switchlib._toolbox.execution.notebook import Problem

_THREAD_SETTINGS = (
    "SWITCHLIB_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LAUNCHER = Path(__file__).with_name("launch.py")
_MAX_SOCKET_PATH = 95  # bytes; Unix allows about 104, and Jupyter adds a suffix


class JupyterKernel(AsyncKernelManager):
    """A kernel limited to `threads` and to the folder `mirror`. `scratch` is an unused path."""

    def __init__(self, scratch: Path, mirror: Path, threads: int) -> None:
        scratch.mkdir()
        super().__init__(kernel_name="python3", connection_file=f"{scratch}.json")
        if os.name == "posix" and len(os.fsencode(scratch)) <= _MAX_SOCKET_PATH:
            # Kernels that start together can race for a TCP port, but not for a socket file.
            self.transport = "ipc"
            self.ip = str(scratch)
        self._client: AsyncKernelClient | None = None
        self._compiling = scratch / "compiling"  # the kernel makes this file when numba compiles
        self._spec = KernelSpec(
            argv=[sys.executable, str(_LAUNCHER), str(mirror), "-f", "{connection_file}"],
            language="python",
            env={
                **dict.fromkeys(_THREAD_SETTINGS, str(threads)),
                "SWITCHLIB_PROGRESS": "0",
                COMPILING_VARIABLE: str(self._compiling),
                "TMPDIR": str(scratch),
                # Personal settings must not change the results or drop the figures.
                "IPYTHONDIR": str(scratch),
                "MPLBACKEND": "module://matplotlib_inline.backend_inline",
            },
        )

    @property
    def kernel_spec(self) -> KernelSpec:
        return self._spec

    def client(self, **kwargs: Any) -> AsyncKernelClient:  # type: ignore[override]
        """Remember the client that nbclient asks for, so that `close` can release its sockets."""
        self._client = super().client(**kwargs)
        return self._client

    def run_cells(self, notebook: NotebookNode, folder: Path) -> Problem | None:
        """Fill in the outputs of `notebook`, working in `folder`, and return any crash.

        An error in a cell is no crash: it is among that cell's outputs.
        """
        try:
            # papermill.execute_notebook changes the process's directory, which threads cannot do.
            NBClientEngine.execute_notebook(
                notebook,
                "python3",
                km=self,
                progress_bar=False,
                resources={"metadata": {"path": str(folder)}},
            )
        except DeadKernelError:
            return Problem("failed", "the kernel died. If memory ran out, use fewer --jobs.")
        except Exception as error:  # such as nbclient's, when a cell's output does not arrive
            return Problem("failed", f"{type(error).__name__}: {error}")
        return None

    async def close(self) -> None:
        """Shut down and release the sockets, which nbclient leaves to a kernel's owner."""
        if await self.is_alive():
            # shutdown_kernel would first send Ctrl-C, of which a kernel that is not idle complains.
            await self.request_shutdown()
            await self.finish_shutdown(pollinterval=0.02)
        if self.has_kernel:
            await self.shutdown_kernel(now=True)
        await self.cleanup_resources()
        if self._client is not None:
            self._client.stop_channels()

    @contextmanager
    def watched(self, kill_if: Callable[[], bool]) -> Iterator[None]:
        """Within the block, say when the process compiles, and end it once `kill_if` holds."""
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(WAIT_SECONDS):
                if self._compiling.exists():
                    explain_compiling()
                if kill_if() and self.provisioner is not None:
                    with suppress(OSError):  # it ended in the meantime
                        asyncio.run(self.provisioner.kill())

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            finished.set()
