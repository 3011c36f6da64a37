"""Compiles the C libraries. `setup.py` runs this file on its own, so it imports only the standard library."""

import functools
import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

INTERPRETERS, LAUNCHER = (
    {32: "interpreter_32", 64: "interpreter_64"},
    "launcher",
)  # There is an interpreter for each width in bits.

_SOURCES = _FOLDER = Path(__file__).parent
_RECIPES = {name: ["cpu/interpreter/handler.c", f"-DBITS={bits}", "-lm"] for bits, name in INTERPRETERS.items()}
_RECIPES[LAUNCHER] = ["cuda/launcher.c", "-pthread", "-ldl"]
# A product and a sum are fused only where the source says so, so that every compiler rounds alike.
_FLAGS = "-O2 -ftree-vectorize -shared -fPIC -fwrapv -fno-strict-aliasing -fno-math-errno -ffp-contract=off"
# GCC 12 can give a loop's addresses a null base, conclude that the routine has no effect, and drop its calls.
_FLAGS += " -fno-delete-null-pointer-checks"
_PROCESSORS = {"x86_64": "-mavx2 -mfma", "aarch64": "", "arm64": ""}  # Each fuses a product and a sum.


class BuildError(Exception):
    pass


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "rhpe_jax"


def library_path(name: str) -> Path:
    """Among the package's files if it was installed there, and otherwise in the user's cache."""
    return own if (own := _FOLDER / _file(name)).exists() else cache_folder() / _file(name)


def is_built() -> bool:
    return all(library_path(name).exists() for name in _RECIPES)


def build() -> None:
    """Compiles the libraries that are missing, into the user's cache."""
    _compile_all([name for name in _RECIPES if not library_path(name).exists()], cache_folder())


def install(folder: Path) -> None:
    """Compiles them all for a package that is being built, and removes those of other sources."""
    for stale in set(folder.glob("*.so")) - {folder / _file(name) for name in _RECIPES}:
        stale.unlink()
    _compile_all([name for name in _RECIPES if not (folder / _file(name)).exists()], folder)


def _file(name: str) -> str:
    """Named by its sources, so that neither a checkout nor JAX's persistent cache can meet a stale one."""
    return f"rhpe_{name}_{_digest()}.so"


def _compile_all(names: list[str], folder: Path) -> None:
    if platform.machine() not in _PROCESSORS:
        raise BuildError(f"it is not written for {platform.system()} on {platform.machine()}")
    try:
        with ThreadPoolExecutor() as pool:
            list(pool.map(functools.partial(_compile, folder), names))
    except subprocess.CalledProcessError as error:
        raise BuildError(error.stderr) from error
    except OSError as error:
        raise BuildError(error) from error


def _flags(name: str) -> list[str]:
    return f"{_FLAGS} {_PROCESSORS.get(platform.machine(), '') * (name != LAUNCHER)}".split()


@functools.cache
def _digest() -> str:
    contents = [path.read_bytes() for path in sorted(_SOURCES.rglob("*.[ch]"))]
    return hashlib.sha256(repr((platform.system(), list(map(_flags, _RECIPES)), contents)).encode()).hexdigest()[:12]


def _compile(folder: Path, name: str) -> None:
    if not (jaxlib := importlib.util.find_spec("jaxlib")) or not jaxlib.origin:
        raise BuildError("jaxlib, which has XLA's headers, is not installed")
    compiler, headers = shlex.split(os.environ.get("CC") or "cc"), Path(jaxlib.origin).parent / "include"
    source, *options = _RECIPES[name]
    # Moved into place whole, since another process may be loading it.
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        output = Path(scratch) / "library"
        command = [*compiler, *_flags(name), f"-I{headers}", str(_SOURCES / source), *options, "-o", str(output)]
        subprocess.run(command, check=True, capture_output=True, text=True)
        output.replace(folder / _file(name))
