"""Builds every .pyx under sparsekit/. The environment switches are listed in docs/contributing.md."""

import gc
import multiprocessing
import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError


def switch(name: str, default: str = "0") -> bool:
    return os.environ.get(f"SPARSEKIT_{name}", default) != "0"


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

    def links_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "probe.c")
            source.write_text("#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n")
            try:
                objects = self.compiler.compile([str(source)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True

    def build_extensions(self) -> None:
        if self.compiler.compiler_type != "msvc":
            both = ["-fopenmp"] if switch("OPENMP", "1") and self.links_openmp() else []
            # The two -fno flags only drop errno and floating-point traps, which keep loops scalar.
            flags = ["-O3", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math", "-Wno-psabi"]
            flags += ["-Wno-unused-function"]  # each module uses only some of a header's kernels
            if switch("SANITIZE"):
                both += ["-fsanitize=address,undefined", "-fno-sanitize-recover=undefined"]
                flags += ["-g1", "-DSK_NO_CLONES"]
            if not switch("OPTIMIZE", "1"):
                flags += ["-O0"]
            for extension in self.extensions:
                extension.extra_compile_args += flags + both + ["-Og"] * (extension.name == shared.name)
                extension.extra_link_args += both
        self.extensions.sort(key=lambda extension: -os.path.getsize(extension.sources[0]))  # the longest first
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


headers = [str(path) for path in Path("sparsekit").rglob("*.h")]
extensions = [
    Extension(".".join(path.with_suffix("").parts), [str(path)], include_dirs=["sparsekit"], depends=headers)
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
shared = Extension("sparsekit._cyutility", [])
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
)
