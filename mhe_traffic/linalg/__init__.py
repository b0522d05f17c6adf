"""This package solves banded least squares. Nothing here knows of models or windows."""
