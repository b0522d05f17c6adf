"""This package holds the default solver, and the methods that it is made of."""
