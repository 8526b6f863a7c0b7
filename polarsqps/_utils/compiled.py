"""How kernels are compiled, and when.

No kernel uses `fastmath`, and none that makes a score uses a platform's maths library: each step is
one correctly rounded IEEE operation, so that every CPU gives the same bits. Kernels release the GIL
and run on the package's own threads. Numba's `parallel=True` is avoided, because its thread pools
are unsafe under either `fork` or concurrent callers.

Compiling a kernel, or even loading the first from disk, takes longer than a small job does. So a
`deferred_kernel` leaves the first work of a process to a stand-in that gives the same bits.

Numba notices an edit only in the file of the kernel that it cached. After editing a helper that
another file's kernel calls, delete that folder's `__pycache__`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba import extending, types

F = TypeVar("F", bound=Callable[..., Any])

# The work that a process leaves to stand-ins, which is about the time that numba takes to start and
# to load cached kernels. A large job loses no more than that by having started without them.
STAND_IN_NANOSECONDS = 4e8


class Allowance:
    """The time that stand-ins may still take. It is spent by estimates, and never by a clock."""

    nanoseconds = STAND_IN_NANOSECONDS

    def spend(self, nanoseconds: float) -> bool:
        """Return whether there was enough. Threads that race here can only delay the kernels."""
        self.nanoseconds -= nanoseconds
        return self.nanoseconds > 0


allowance = Allowance()


class _Kernel:
    """A compiled function, which is pickled by its name and may have a stand-in."""

    def __init__(
        self,
        function: Callable[..., Any],
        nanoseconds: Callable[..., float] | None = None,
        stand_in: Callable[..., Any] | None = None,
    ) -> None:
        functools.update_wrapper(self, function)
        self._name = function.__qualname__
        self._nanoseconds, self._stand_in = nanoseconds, stand_in or function
        options = {"nogil": True, "error_model": "numpy", **_if_offered(no_cfunc_wrapper=True)}
        try:
            self.dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder for the cache is writable
            self.dispatcher = numba.njit(**options)(function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        cost = self._nanoseconds
        if cost and allowance.nanoseconds > 0 and allowance.spend(cost(*args, **keywords)):
            with np.errstate(all="ignore"):
                return self._stand_in(*args, **keywords)
        try:
            return self.dispatcher(*args, **keywords)
        except (ImportError, AttributeError):
            # A cache from another release may name a class that has moved, which numba unpickles
            # before it sees that the cache is out of date. Recompiling empties the cache.
            self.dispatcher.recompile()
            return self.dispatcher(*args, **keywords)

    def __reduce__(self) -> str:
        return self._name


@extending.typeof_impl.register(_Kernel)
def _type_of_kernel(function: _Kernel, context: Any) -> Any:
    """Let one kernel call another."""
    return numba.typeof(function.dispatcher)


def kernel(function: F) -> F:
    """Compile on first use and keep the machine code on disk, where there is a writable place."""
    return cast(F, _Kernel(function))


def deferred_kernel(
    nanoseconds: Callable[..., float], stand_in: Callable[..., Any] | None = None
) -> Callable[[F], F]:
    """Make a `kernel` that is not compiled until the process has enough work to repay that.

    Args:
        nanoseconds: Takes the kernel's arguments, and gives roughly the stand-in's time for them.
        stand_in: Takes the same, and gives exactly the kernel's result. By default it is the
            kernel's own code, run by Python.
    """

    def defer(function: F) -> F:
        return cast(F, _Kernel(function, nanoseconds, stand_in))

    return defer


def routine(function: F, **options: bool) -> F:
    """Compile a function that kernels call and that makes no new array.

    It counts no references, which would cost an atomic operation for each array at each call.
    Called from Python, as by a stand-in, it runs as it is written and is not compiled.
    """
    options |= _if_offered(_nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(F, extending.register_jitable(error_model="numpy", **options)(function))


def inline(function: F) -> F:
    """Compile a small `routine` into each of its callers."""
    return routine(function, forceinline=True)


def fma(a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding; a CPU without the instruction does the same in software.

    In a kernel it takes floats of any one type. In a stand-in it takes single precision: `a` is an
    array, and no result may be subnormal.
    """
    total = np.multiply(a, b, dtype=np.float64)  # which is exact
    total += c
    # Rounding twice goes wrong only where the first lands halfway between two singles. There the
    # error of the sum, by Knuth's TwoSum, says on which side the exact value lies.
    halfway = total.view(np.int64).astype(np.int32) << np.int32(3) == np.int32(-(2**31))
    if halfway.any():
        a, b, c = (np.broadcast_to(x, total.shape)[halfway].astype(np.float64) for x in (a, b, c))
        rounded = total[halfway]
        added = rounded - a * b
        error = (a * b - (rounded - added)) + (c - added)
        total[halfway] = rounded + np.sign(error) * np.abs(np.spacing(rounded))
    return total.astype(np.float32)


@extending.type_callable(fma)
def _type_of_fma(context: Any) -> Any:
    return lambda a, b, c: a(a, a, a)


@extending.lower_builtin(fma, types.Float, types.Float, types.Float)
def _lower_fma(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.fma(*args)


def _if_offered(**options: bool) -> dict[str, bool]:
    """Keep the private options of numba that this release has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}
