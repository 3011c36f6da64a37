"""Compiles CUDA C with NVRTC, and keeps the code on disk."""

import contextlib
import ctypes
import functools
import gzip
import hashlib
import tempfile
import zlib
from pathlib import Path
from typing import Any

import jax

from rhpe_jax._native.build import cache_folder
from rhpe_jax._native.common.writer import Unsupported

# A product and a sum are fused only where the source says so, as on CPU.
_OPTIONS = "--std=c++17", "--fmad=false", "--disable-warnings"


def compiled(text: str, architecture: str) -> bytes:
    """Machine code for an architecture such as `sm_90`, or PTX for one such as `compute_80`."""
    options = (*_OPTIONS, f"--gpu-architecture={architecture}")
    if not jax.config.values["jax_enable_compilation_cache"]:
        return _from_nvrtc(text, options)
    path = _folder() / f"{hashlib.sha256(repr((text, options, _version())).encode()).hexdigest()}.gz"
    with contextlib.suppress(OSError, EOFError, zlib.error):  # The checksum keeps a damaged file from the driver.
        if code := gzip.decompress(path.read_bytes()):
            return code
    code = _from_nvrtc(text, options)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # Another process may be reading.
            (draft := Path(folder) / "code").write_bytes(gzip.compress(code, 1))
            draft.replace(path)
    return code


def _folder() -> Path:
    """JAX's persistent cache is consulted only after lowering, which needs the code. So the two only share a folder."""
    if (chosen := jax.config.values["jax_compilation_cache_dir"]) and "://" not in chosen:
        return Path(chosen) / "rhpe_jax"
    return cache_folder()


@functools.cache
def _nvrtc() -> Any:
    try:
        from cuda.pathfinder import load_nvidia_dynamic_lib

        library = ctypes.CDLL(load_nvidia_dynamic_lib("nvrtc").abs_path)
    except (ImportError, RuntimeError, OSError) as error:
        raise Unsupported("NVRTC was not found, and the extra `cuda` of rhpe-jax installs it") from error
    library.nvrtcGetErrorString.restype = ctypes.c_char_p
    return library


def _version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _nvrtc().nvrtcVersion(ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


@functools.lru_cache(maxsize=8)
def _from_nvrtc(text: str, options: tuple[str, ...]) -> bytes:
    nvrtc, program = _nvrtc(), ctypes.c_void_p()

    def check(status: int) -> None:
        if status:
            log = fetched("ProgramLog").rstrip(b"\0") if program else b""
            raise Unsupported(f"{nvrtc.nvrtcGetErrorString(status).decode()}: {log.decode()}")

    def fetched(name: str) -> bytes:
        getattr(nvrtc, f"nvrtcGet{name}Size")(program, ctypes.byref(size := ctypes.c_size_t()))
        getattr(nvrtc, f"nvrtcGet{name}")(program, contents := ctypes.create_string_buffer(size.value))
        return contents.raw

    check(nvrtc.nvrtcCreateProgram(ctypes.byref(program), text.encode(), b"rhpe.cu", 0, None, None))
    try:
        check(
            nvrtc.nvrtcCompileProgram(
                program, len(options), (ctypes.c_char_p * len(options))(*map(str.encode, options))
            )
        )
        return fetched("CUBIN") or fetched("PTX")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))
