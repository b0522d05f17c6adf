"""Filters for models that switch between modes."""
