"""What compiled kernels are written with: structures of arrays, and operations on vectors."""
