"""This package holds a run's result as plain data, and computes the measures that follow from it."""
