"""Settings that make a process of flexclear's own cheaper to start and to end."""

import atexit
import gc
import os


def economise() -> None:
    """Call it first in a process that solves nothing, before NumPy is imported."""
    # NumPy and SciPy each start a thread for every core, and those spin while the imports run.
    # Only a worker has products large enough for threads, and it is given its own number.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make many objects that live for good. By default the collector walks them every 700
    # allocations, and again at exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
