"""Builds every .pyx under sparsekit/. The environment switches are listed in docs/contributing.md."""

import gc
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError


def switch(name: str, default: str = "0") -> bool:
    return os.environ.get(f"SPARSEKIT_{name}", default) != "0"


LIBOMP_HOMES = ("/opt/homebrew/opt/libomp", "/usr/local/opt/libomp")
# In Cython's output, only its runtime and the module's set-up come after this line. They do no arithmetic.
END_OF_OUR_CODE = "/* #### Code section: module_exttypes ### */\n"
QUICK_TO_COMPILE = '#if __GNUC__ && !__clang__ && __OPTIMIZE__\n#pragma GCC optimize("Og")\n#endif\n'


class BuildExtensions(build_ext):
    def build_extension(self, extension: Extension) -> None:
        source = Path(extension.sources[0])
        text = source.read_text(encoding="utf-8")
        if QUICK_TO_COMPILE not in text:
            source.write_text(text.replace(END_OF_OUR_CODE, END_OF_OUR_CODE + QUICK_TO_COMPILE, 1), encoding="utf-8")
        super().build_extension(extension)

    def links(self, compile_flags: list[str], link_flags: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=compile_flags)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=link_flags)
            except (CompileError, LinkError):
                return False
        return True

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        """The first flags, for compiling and for linking, that work; or none."""
        choices = [(["/openmp"], [])] if self.compiler.compiler_type == "msvc" else [(["-fopenmp"], ["-fopenmp"])]
        if sys.platform == "darwin":  # Apple's Clang knows OpenMP, but brings no library for it
            for root in filter(None, (os.environ.get("LIBOMP_PREFIX"), sys.prefix, *LIBOMP_HOMES)):
                library = [f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lomp"]
                choices.append((["-Xpreprocessor", "-fopenmp", f"-I{root}/include"], library))
        found = next((flags for flags in choices if switch("OPENMP", "1") and self.links(*flags)), ([], []))
        if not found[0] and switch("OPENMP"):
            raise PlatformError("SPARSEKIT_OPENMP=1 demands OpenMP, but this compiler cannot build with it")
        self.warn(f"OpenMP: {' '.join(found[0]) or 'none, so every fit will run on one thread'}")
        return found

    def build_extensions(self) -> None:
        flags, link_flags = self.openmp_flags()
        is_msvc = self.compiler.compiler_type == "msvc"
        if is_msvc:
            flags += ["/std:c11", "/wd4068"]  # for `restrict`, and silence about other compilers' pragmas
        else:
            # The two -fno flags only drop errno and floating-point traps, which keep loops scalar.
            flags += ["-O3" if switch("OPTIMIZE", "1") else "-O0", "-g0", "-fopenmp-simd", "-fno-math-errno"]
            flags += ["-fno-trapping-math", "-Wno-psabi"]
            flags += ["-Wno-unused-function"]  # each module uses only some of a header's kernels
            if switch("SANITIZE"):
                link_flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
                flags += [*link_flags[-2:], "-g1", "-DSK_NO_CLONES"]
        if not switch("LANES", "1"):
            flags += ["-DSK_ONE_LANE"]
        for extension in self.extensions:
            is_runtime = extension.name == shared.name and not is_msvc and switch("OPTIMIZE", "1")
            extension.extra_compile_args += flags + ["-Og"] * is_runtime
            extension.extra_link_args += link_flags
        self.extensions.sort(key=lambda extension: -os.path.getsize(extension.sources[0]))  # the longest first
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


# With the stable ABI, one wheel serves Python 3.11 and all later versions.
abi = {"py_limited_api": True, "define_macros": [("Py_LIMITED_API", "0x030B0000")]} if switch("ABI3") else {}
headers = [str(path) for path in Path("sparsekit").rglob("*.h")]
extensions = [
    Extension(".".join(path.with_suffix("").parts), [str(path)], include_dirs=["sparsekit"], depends=headers, **abi)
    for path in sorted(Path("sparsekit").rglob("*.pyx"))
]
checked = switch("BOUNDSCHECK")
directives = {
    "language_level": 3,
    "boundscheck": checked,
    "initializedcheck": checked,
    "wraparound": False,
    "cdivision": True,
    "auto_pickle": False,
}
# Workers started any other way would run this file again.
workers = os.cpu_count() if multiprocessing.get_start_method() == "fork" else 0
# One copy of Cython's memoryview code for all modules, which saves much of the time to compile them.
shared = Extension("sparsekit._cyutility", [], **abi)
gc.disable()  # collections would take a third of Cython's time
setup(
    ext_modules=cythonize(
        [*extensions, shared],
        build_dir="build/checked" if checked else "build",
        compiler_directives=directives,
        nthreads=workers,
        shared_utility_qualified_name=shared.name,
    ),
    cmdclass={"build_ext": BuildExtensions},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if abi else {},
)
