"""Compile the Cython modules. CONTRIBUTING.md describes the CPMCORE_* switches."""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

OPENMP = os.environ.get("CPMCORE_OPENMP", "auto")
SANITIZE = os.environ.get("CPMCORE_SANITIZE") == "1"


class Build(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()
        self.force = True  # the switches change flags, which timestamps do not show

    def build_extensions(self) -> None:
        if self.compiler.compiler_type == "msvc":
            flags, link_flags = ["/O2", "/std:c11"], []
            openmp, link_openmp = ["/openmp"], []
        else:
            flags, link_flags = ["-O3", "-g0", "-ffp-contract=fast"], ["-lm"]
            openmp = link_openmp = ["-fopenmp"]
        if SANITIZE:
            checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
            flags += [*checks, "-O1", "-g", "-fno-wrapv"]
            link_flags += checks
        if OPENMP != "0" and self.links(openmp, link_openmp):
            flags += openmp
            link_flags += link_openmp
        elif OPENMP == "1":
            raise SystemExit("CPMCORE_OPENMP=1, but the compiler has no OpenMP.")
        for extension in self.extensions:
            extension.extra_compile_args = flags
            extension.extra_link_args = link_flags
        super().build_extensions()

    def links(self, flags: list[str], link_flags: list[str]) -> bool:
        """Whether a program that calls OpenMP builds with these flags."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main(void) { return omp_in_parallel(); }\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
            except (CompileError, LinkError):
                return False
        return True


def extension(pyx: Path) -> Extension:
    # The C kernels are linked into one module, from which the others get them.
    kernels = sorted(Path("src_c").glob("*.c")) if pyx.stem == "links" else []
    return Extension(
        ".".join(pyx.with_suffix("").parts),
        [path.as_posix() for path in (pyx, *kernels)],
        include_dirs=["src_c"],
    )


setup(
    cmdclass={"build_ext": Build},
    ext_modules=cythonize(
        [extension(pyx) for pyx in sorted(Path("cpmcore").rglob("*.pyx"))],
        build_dir="build/checked" if SANITIZE else "build/cython",
        compiler_directives={
            "language_level": 3,
            "boundscheck": SANITIZE,
            "initializedcheck": SANITIZE,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
)
