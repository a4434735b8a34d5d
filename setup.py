"""Compile the Cython modules. CONTRIBUTING.md describes the CPMCORE_* switches."""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZE = os.environ.get("CPMCORE_SANITIZE") == "1"


class Build(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()

    def build_extensions(self) -> None:
        if self.compiler.compiler_type == "msvc":
            flags, link_flags = ["/O2", "/std:c11"], []
        else:
            flags, link_flags = ["-O3", "-g0", "-ffp-contract=fast"], ["-lm"]
        if SANITIZE:
            checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
            flags += [*checks, "-O1", "-g", "-fno-wrapv"]
            link_flags += checks
        commands = [getattr(self.compiler, name, None) for name in ("compiler_so", "linker_so")]
        stamp = self.stamp(repr([commands, flags, link_flags, sys.version]))
        for extension in self.extensions:
            extension.extra_compile_args = flags
            extension.extra_link_args = link_flags
            extension.depends = [*extension.depends, stamp]
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        # MSVC takes the vector kernels as C++, and with flags that no other file may have.
        vector = {"src_c/avx2.c", "src_c/neon.c"}
        if self.compiler.compiler_type == "msvc" and vector & set(extension.sources):
            flags = ["/O2", "/std:c++20", "/Zc:preprocessor"]  # for macros that pass __VA_ARGS__ on
            flags += ["/arch:AVX2"] * (self.plat_name == "win-amd64")
            extension.sources = [source for source in extension.sources if source not in vector]
            extension.depends += sorted(vector)
            extension.extra_objects = self.compiler.compile(
                ["src_c/msvc.cpp"], self.build_temp, extra_postargs=flags
            )
        super().build_extension(extension)

    def stamp(self, settings: str) -> str:
        """A file as new as the last change of settings, which the sources' dates do not show."""
        path = Path(self.build_temp, "settings.txt")
        if not path.exists() or path.read_text("utf-8") != settings:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(settings, "utf-8")
        return str(path)


def extension(pyx: Path) -> Extension:
    # The C kernels are linked into one module, from which the others get them.
    if pyx.stem == "links":
        kernels, headers = sorted(Path("src_c").glob("*.c")), sorted(Path("src_c").glob("*.h"))
    else:
        kernels, headers = [], [Path("src_c/kernels.h"), Path("src_c/compiler.h")]
    return Extension(
        ".".join(pyx.with_suffix("").parts),
        [path.as_posix() for path in (pyx, *kernels)],
        include_dirs=["src_c"],
        depends=[path.as_posix() for path in headers],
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
