"""The speed and memory of the command's own process. A program that imports Plumbwatch is left alone."""

import atexit
import gc
import importlib.util
import os
import sys


def tune_process() -> None:
    # An epoch is thousands of small lists, which the collector would walk again and again for nothing.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)  # nor need it walk them once more on the way out
    # Our matrices are mostly so small that threads only cost time and memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def release_memory() -> None:
    """glibc keeps what each thread once needed, which over thousands of cycles adds 60 MiB."""
    import ctypes

    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def defer_numpy_tools() -> None:
    """scipy touches every name in numpy, and so would spend 0.1 s on its Fortran and test tools."""
    import numpy

    for name in ("f2py", "testing"):
        if (
            f"numpy.{name}" not in sys.modules
            and (spec := importlib.util.find_spec(f"numpy.{name}"))
            and spec.loader
        ):
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
