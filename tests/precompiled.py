"""Precompile PETSc's header, whose parsing is two thirds of the time to compile a kernel."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

from firedrake import parameters

# PyOP2's own flags. If they differ, GCC reads the header as usual.
FLAGS = ["-c", "-fPIC", "-std=gnu11", "-march=native", "-O2", "-ffast-math"]


def use_precompiled_header():
    """Make the kernels of this process and of its children include it."""
    prefix = Path(sys.prefix)
    # Only the project's own environment has a known compiler, and is ours to write in.
    if "PYOP2_CFLAGS" in os.environ or not (prefix / ".finished").exists():
        return
    header = prefix / ".cache" / "kernel.h"
    binary, partial = header.with_suffix(".h.gch"), header.with_suffix(f".{os.getpid()}")
    if not binary.exists():
        header.parent.mkdir(exist_ok=True)
        header.write_text("#include <petsc.h>\n")
        subprocess.run(["mpicc", *FLAGS, f"-I{prefix}/include", header, "-o", partial], check=True)
        partial.replace(binary)
    flags = shlex.join(["-include", str(header)])
    os.environ["PYOP2_CFLAGS"] = parameters["pyop2_options"]["cflags"] = flags
