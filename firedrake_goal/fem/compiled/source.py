"""The C code that all compiled models share."""

from pathlib import Path

from ...codegen.structs import Source

SOURCE = Source(*(Path(__file__).with_name(f"{name}.c") for name in ("lu", "operator", "solver")))
C = SOURCE.structs
