"""Keeps faulty readings away from every method."""
