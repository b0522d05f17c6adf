"""This package turns a path into text."""
