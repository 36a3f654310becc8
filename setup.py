"""Build every .pyx under sparsekit/. The environment switches are listed in docs/contributing.md."""

import gc
import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

LIBOMP_HOMES = ("/opt/homebrew/opt/libomp", "/usr/local/opt/libomp")
# In Cython's output, only its runtime and the module's set-up come after this line. They do no arithmetic.
END_OF_OUR_CODE = "/* #### Code section: module_exttypes ### */\n"
QUICK_TO_COMPILE = '#if __GNUC__ && !__clang__ && __OPTIMIZE__\n#pragma GCC optimize("Og")\n#endif\n'
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
# All modules share one copy of Cython's memoryview code, which saves much of the time to compile them.
SHARED_RUNTIME = "sparsekit._cyutility"


class Flags(NamedTuple):
    """The extra arguments of the compiler and of the linker."""

    compile: list[str]
    link: list[str]


def switch(name: str, default: str = "0") -> bool:
    """Return whether the environment variable SPARSEKIT_<name> is on."""
    return os.environ.get(f"SPARSEKIT_{name}", default) != "0"


def openmp_candidates(is_msvc: bool) -> list[Flags]:
    """Return the flags that may turn OpenMP on, in the order in which to try them."""
    candidates = [Flags(["/openmp"], []) if is_msvc else Flags(["-fopenmp"], ["-fopenmp"])]
    if sys.platform == "darwin":  # Apple's Clang knows OpenMP, but brings no library for it
        for root in filter(None, (os.environ.get("LIBOMP_PREFIX"), sys.prefix, *LIBOMP_HOMES)):
            header = ["-Xpreprocessor", "-fopenmp", f"-I{root}/include"]
            library = [f"-L{root}/lib", f"-Wl,-rpath,{root}/lib", "-lomp"]
            candidates.append(Flags(header, library))
    return candidates


def common_flags(is_msvc: bool) -> Flags:
    """Return the flags of every module, apart from OpenMP's."""
    link_flags = []
    if is_msvc:
        flags = ["/std:c11", "/wd4068"]  # for `restrict`, and silence about other compilers' pragmas
    else:
        flags = ["-O3" if switch("OPTIMIZE", "1") else "-O0", "-g0", "-fopenmp-simd"]
        flags += ["-fno-math-errno", "-fno-trapping-math"]  # errno and floating-point traps keep loops scalar
        flags += ["-Wno-psabi", "-Wno-unused-function"]  # each module uses only some of a header's kernels
        if switch("SANITIZE"):
            flags += [*SANITIZERS, "-g1", "-DSK_NO_CLONES"]
            link_flags += SANITIZERS
    if not switch("LANES", "1"):
        flags += ["-DSK_ONE_LANE"]
    return Flags(flags, link_flags)


class BuildExtensions(build_ext):
    """The command that chooses the flags for the compiler at hand, and compiles the modules side by side."""

    def build_extensions(self) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        openmp = self.find_openmp(is_msvc)
        common = common_flags(is_msvc)
        for extension in self.extensions:
            extension.extra_compile_args += openmp.compile + common.compile
            extension.extra_link_args += openmp.link + common.link
            if extension.name == SHARED_RUNTIME and not is_msvc and switch("OPTIMIZE", "1"):
                extension.extra_compile_args.append("-Og")
        self.extensions.sort(key=lambda extension: -os.path.getsize(extension.sources[0]))  # the longest first
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def build_extension(self, extension: Extension) -> None:
        """Compile one module, in which only our own code is fully optimised."""
        source = Path(extension.sources[0])
        text = source.read_text(encoding="utf-8")
        if QUICK_TO_COMPILE not in text:
            source.write_text(text.replace(END_OF_OUR_CODE, END_OF_OUR_CODE + QUICK_TO_COMPILE, 1), encoding="utf-8")
        super().build_extension(extension)

    def find_openmp(self, is_msvc: bool) -> Flags:
        """Return the first flags with which OpenMP works, or no flags."""
        if switch("OPENMP", "1"):
            for flags in openmp_candidates(is_msvc):
                if self.builds_openmp(flags):
                    self.warn(f"OpenMP: {' '.join(flags.compile)}")
                    return flags
        if switch("OPENMP"):
            raise PlatformError("SPARSEKIT_OPENMP=1 demands OpenMP, but this compiler cannot build with it")
        self.warn("OpenMP: none, so every fit will run on one thread")
        return Flags([], [])

    def builds_openmp(self, flags: Flags) -> bool:
        """Return whether a small OpenMP program compiles and links with these flags."""
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=flags.compile)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=flags.link)
            except (CompileError, LinkError):
                return False
        return True


def translated_extensions() -> list[Extension]:
    """Translate each .pyx to C, and return the modules to compile."""
    abi = {}
    if switch("ABI3"):  # with the stable ABI, one wheel serves Python 3.11 and all later versions
        abi = {"py_limited_api": True, "define_macros": [("Py_LIMITED_API", "0x030B0000")]}
    headers = [str(path) for path in Path("sparsekit").rglob("*.h")]
    extensions = [
        Extension(".".join(path.with_suffix("").parts), [str(path)], include_dirs=["sparsekit"], depends=headers, **abi)
        for path in sorted(Path("sparsekit").rglob("*.pyx"))
    ]
    extensions.append(Extension(SHARED_RUNTIME, [], **abi))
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
    gc.disable()  # collections would take a third of Cython's time
    return cythonize(
        extensions,
        build_dir="build/checked" if checked else "build",
        compiler_directives=directives,
        nthreads=workers,
        shared_utility_qualified_name=SHARED_RUNTIME,
    )


setup(
    ext_modules=translated_extensions(),
    cmdclass={"build_ext": BuildExtensions},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if switch("ABI3") else {},
)
