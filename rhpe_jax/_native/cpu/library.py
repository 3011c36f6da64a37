"""Loads the interpreter, and registers it with JAX."""

import ctypes
import functools
import itertools
from typing import NamedTuple

import jax
from scipy.linalg import cython_blas, cython_lapack

from rhpe_jax._native.build import INTERPRETERS, BuildError, build, is_built, library_path
from rhpe_jax._native.common import fortran
from rhpe_jax._native.versions import LOG, is_tested_version


class Interpreter(NamedTuple):
    target: str  # Its name to `jax.ffi`.
    slots: int  # Entries in a vector.
    numbers: dict[str, int]  # Of each instruction,
    words: dict[str, list[str]]  # and the names of the words that follow its result.


@functools.cache
def interpreters() -> dict[int, Interpreter]:
    """By their width in bits. There are none if they cannot be built, or cannot run here."""
    try:
        if not is_built():  # As in a checkout that was not installed.
            build()
        if not is_tested_version():
            jax.devices("cpu")  # So that a refusal is raised here.
        return {bits: _loaded(bits) for bits in INTERPRETERS}
    except (BuildError, OSError, RuntimeError) as error:
        LOG.warning(
            "rhpe_jax has no interpreter, so XLA compiles each solve on CPU, which is several times slower. "
            "Install GCC or Clang, and then rhpe-jax again. The cause: %s",
            error,
        )
        return {}


def _loaded(bits: int) -> Interpreter:
    path = library_path(INTERPRETERS[bits])
    library = ctypes.CDLL(str(path))
    library.rhpe_runs_here.restype = ctypes.c_bool
    if not library.rhpe_runs_here():
        raise OSError("this processor lacks AVX2 or FMA")
    jax.ffi.register_ffi_target(path.stem, jax.ffi.pycapsule(library.rhpe_handler), platform="cpu")
    _bind_fortran(library, bits)
    table = ctypes.pointer(ctypes.c_char_p.in_dll(library, "rhpe_instructions"))
    lines = itertools.takewhile(bool, map(table.__getitem__, itertools.count()))
    words = {name: rest for name, *rest in (line.decode().split(", ") for line in lines)}
    slots = ctypes.c_int.in_dll(library, "rhpe_slots").value
    return Interpreter(path.stem, slots, {name: number for number, name in enumerate(words)}, words)


def _bind_fortran(library: ctypes.CDLL, bits: int) -> None:
    """SciPy exports each routine in a capsule, for Cython's use."""
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    opened = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    table = ctypes.pointer(ctypes.c_void_p.in_dll(library, "rhpe_fortran"))
    for module, names in (cython_blas, fortran.BLAS), (cython_lapack, fortran.LAPACK):
        for name in names:
            capsule = module.__pyx_capi__[("d" if bits == 64 else "s") + name]
            table[fortran.number(name)] = opened(capsule, name_of(capsule))


# An executable that another process serialised is not lowered here, and yet calls the interpreter. But a target that is
# registered before the back end starts would stop it, if a later XLA refused it.
if is_built() and is_tested_version():
    interpreters()
