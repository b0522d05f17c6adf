"""This package compares solvers on saved windows, and writes a test set of such windows."""
