"""Compiles the interpreter and the launcher of CUDA kernels. With no compiler, the package installs without them."""

import runpy
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

LIBRARIES = runpy.run_path("rhpe_jax/_native/build.py")


class BuildLibraries(build_ext):
    """They are loaded by ctypes, and so are no modules of Python's."""

    def run(self):
        try:
            LIBRARIES["install"](Path("." if self.inplace else self.build_lib, "rhpe_jax", "_native"))
        except LIBRARIES["BuildError"] as error:
            self.warn(f"the interpreter was not built: {error}")

    def get_outputs(self):
        return []

    def get_output_mapping(self):
        return {}


class WheelForAnyPython(bdist_wheel):
    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[Extension("rhpe_jax._native.libraries", [])],  # This makes it a platform's wheel.
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": WheelForAnyPython},
)
