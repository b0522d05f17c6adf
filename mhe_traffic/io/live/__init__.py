"""This package reads the tidy form line by line."""
