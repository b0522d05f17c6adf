"""This package keeps faulty readings away from every method."""
