"""This package holds a window's quadratic program, its solution, its file, and the solvers."""
