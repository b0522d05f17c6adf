"""Banded least squares and its factorisations. Nothing here knows of models or windows."""
