"""Compiles the interpreter and the launcher of CUDA kernels. With no compiler, the package installs without them."""

import runpy

from setuptools import setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

INTERPRETER = runpy.run_path("rhpe_jax/_native/build.py")


class BuildWithInterpreter(build_py):
    def run(self):
        try:
            INTERPRETER["build"]()
        except INTERPRETER["BuildError"] as error:
            self.warn(f"the interpreter was not built: {error}")
        super().run()


class WheelForPlatform(bdist_wheel):
    """The interpreter is tied to the platform, but not to a version of Python."""

    def finalize_options(self):
        super().finalize_options()
        self.root_is_pure = False

    def get_tag(self):
        return "py3", "none", super().get_tag()[2]


setup(cmdclass={"build_py": BuildWithInterpreter, "bdist_wheel": WheelForPlatform})
