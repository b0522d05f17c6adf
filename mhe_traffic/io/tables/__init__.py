"""This package turns text into records."""
