"""This package reads and writes road files, readings and results."""
