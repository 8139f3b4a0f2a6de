"""Who may use the other cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache

from threadpoolctl import ThreadpoolController

_MOST_THREADS = 4  # Each holds its own arrays, and more would wait for the GIL.
_others_busy = ContextVar("others_busy", default=False)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  Loads SciPy's own BLAS, so that the controller finds it.

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Stop BLAS from threading: on small matrices it is slower, and it competes with chains."""
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def alone() -> Iterator[None]:
    """Keep the kernels on one thread too, because chains or workers have the other cores."""
    token = _others_busy.set(True)
    try:
        with one_thread():
            yield
    finally:
        _others_busy.reset(token)


def kernel_threads() -> int:
    """Count the threads that one likelihood may use; NUMBA_NUM_THREADS caps them."""
    import numba

    return 1 if _others_busy.get() else numba.config.NUMBA_NUM_THREADS


def in_threads[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Map a function that spends its time outside the GIL over the free cores, in order."""
    items = list(items)
    if len(items) < 2 or kernel_threads() == 1:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(min(kernel_threads(), _MOST_THREADS))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
