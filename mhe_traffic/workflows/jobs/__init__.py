"""This package holds the parts of `batch`: the manifest, one job, and the workers."""
