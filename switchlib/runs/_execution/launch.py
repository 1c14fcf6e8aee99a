"""Start a Jupyter kernel. This file is run as a script, and imports nothing from switchlib."""

import ctypes
import gc
import signal
import sys

_PR_SET_PDEATHSIG = 1  # from Linux's prctl.h

if __name__ == "__main__":
    del sys.path[0]  # this folder; IPython puts the notebook's in its place
    if sys.platform == "linux":
        # ipykernel also watches its parent, but cannot while compiled code holds the interpreter.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # Most of a short run is imports, during which the default collects often and frees nothing.
    gc.set_threshold(100_000)

    from ipykernel.kernelapp import launch_new_instance

    launch_new_instance()
    gc.freeze()  # spares the exit a search of every object for cycles
