"""The window problem, its solution, its file, and the solvers."""
