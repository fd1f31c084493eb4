"""C code from UFL expressions, and the memory that it works on."""
