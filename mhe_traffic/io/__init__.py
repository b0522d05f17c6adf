"""Road files, readings and results on disk."""
