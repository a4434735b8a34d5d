"""Compile the Cython modules. CONTRIBUTING.md describes the CPMCORE_* switches.

Each module is kept in build/kept under a digest of all that went into it, and is compiled only if
that digest is new. Dates could not tell: for each install, pip makes a new folder to build in and a
new copy of Cython, whose own declarations then look changed.
"""

import gc
import hashlib
import os
import re
import shutil
import sys
from pathlib import Path

import Cython
from Cython.Build import cythonize
from Cython.Build.Dependencies import create_dependency_tree
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SANITIZE = os.environ.get("CPMCORE_SANITIZE") == "1"
SHARED = "cpmcore._cyutility"  # one copy of Cython's own helpers, such as memoryviews
KEPT = Path("build/kept")
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}


class Build(build_ext):
    def finalize_options(self) -> None:
        super().finalize_options()
        bound = hasattr(os, "sched_getaffinity")
        self.parallel = self.parallel or (len(os.sched_getaffinity(0)) if bound else os.cpu_count())

    def build_extensions(self) -> None:
        everything = self.extensions
        self.kept = {one.name: KEPT / f"{one.name}-{self.digest(one)}" for one in everything}
        changed = [one for one in everything if self.force or not self.kept[one.name].exists()]
        self.translate(changed)
        self.extensions = sorted(changed, key=size, reverse=True)
        self.force = self.compiler.force = True
        super().build_extensions()
        self.extensions = everything
        for one in everything:
            copy(self.kept[one.name], Path(self.get_ext_fullpath(one.name)))

    def digest(self, extension: Extension) -> str:
        tools = [getattr(self.compiler, name, None) for name in ("compiler_so", "linker_so")]
        target = [sys.version, self.plat_name, self.get_ext_filename(extension.name), self.debug]
        settings = [tools, target, self.compiler.macros, Cython.__version__, SANITIZE]
        contents = sorted(path.read_bytes() for path in {Path("setup.py"), *inputs(extension)})
        return hashlib.sha256(repr([settings, contents]).encode()).hexdigest()[:16]

    def translate(self, extensions: list[Extension]) -> None:
        """Give the modules C sources in place of Cython's."""
        gc.set_threshold(1_000_000)  # Cython makes many objects and little garbage
        in_c = cythonize(
            extensions,
            build_dir="build/checked" if SANITIZE else "build/cython",
            compiler_directives=DIRECTIVES,
            shared_utility_qualified_name=SHARED,
            nthreads=min(self.parallel, len(extensions), 32),
            force=True,
        )
        sources = {one.name: one.sources for one in in_c}
        for one in extensions:
            one.sources = sources[one.name]

    def build_extension(self, extension: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            flags, link_flags = ["/O2", "/std:c11"], []
            self.compile_vector_kernels_as_cpp(extension)
        else:
            level = "-O1" if extension.name == SHARED else "-O3"  # it has no loop over rows
            flags, link_flags = [level, "-g0", "-ffp-contract=fast"], ["-lm"]
        if SANITIZE:
            checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
            flags += [*checks, "-O1", "-g", "-fno-wrapv"]
            link_flags += checks
        extension.extra_compile_args, extension.extra_link_args = flags, link_flags
        super().build_extension(extension)
        copy(Path(self.get_ext_fullpath(extension.name)), self.kept[extension.name])

    def compile_vector_kernels_as_cpp(self, extension: Extension) -> None:
        """MSVC takes them only so, and with flags that no other file may have."""
        vector = {"src_c/avx2.c", "src_c/neon.c"}
        if vector & set(extension.sources):
            flags = ["/O2", "/std:c++20", "/Zc:preprocessor"]  # for macros that pass __VA_ARGS__ on
            flags += ["/arch:AVX2"] * (self.plat_name == "win-amd64")
            extension.sources = [source for source in extension.sources if source not in vector]
            extension.extra_objects = self.compiler.compile(
                ["src_c/msvc.cpp"], self.build_temp, extra_postargs=flags
            )


def inputs(extension: Extension) -> set[Path]:
    """A module's sources, and all that they cimport or include but for the system's headers."""
    if extension.name == SHARED:
        return set()
    pyx, *kernels = extension.sources
    declarations = create_dependency_tree().all_dependencies(pyx)
    waiting = [Path(name) for name in (*declarations, *kernels, *extension.depends)]
    found = set()
    while waiting:
        if (path := waiting.pop()).is_file() and path not in found:
            found.add(path)
            names = re.findall(r'(?:extern from|include)\s+"(.+?)"', path.read_text("utf-8"))
            waiting += [folder / name for name in names for folder in (Path("src_c"), path.parent)]
    return found


def size(extension: Extension) -> tuple[int, int]:
    """The longest to compile start first, so that the cores finish together."""
    return len(extension.sources), os.path.getsize(extension.sources[0])


def copy(source: Path, target: Path) -> None:
    """All or nothing, so that a build which is stopped leaves no half of a module."""
    target.parent.mkdir(parents=True, exist_ok=True)
    os.replace(shutil.copy(source, f"{target}.{os.getpid()}"), target)


def extension(pyx: Path) -> Extension:
    # The C kernels are linked into one module, from which the others get them.
    kernels = sorted(Path("src_c").glob("*.c")) if pyx.stem == "links" else []
    return Extension(
        ".".join(pyx.with_suffix("").parts),
        [path.as_posix() for path in (pyx, *kernels)],
        include_dirs=["src_c"],
        depends=["src_c/msvc.cpp"] if kernels else [],
    )


if __name__ == "__main__":  # and not in one of Cython's processes
    modules = [extension(pyx) for pyx in sorted(Path("cpmcore").rglob("*.pyx"))]
    shared = Extension(SHARED, [SHARED.replace(".", "/") + ".c"])
    setup(cmdclass={"build_ext": Build}, ext_modules=[*modules, shared])
