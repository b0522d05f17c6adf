"""The parts of `batch`: the manifest, one job, and the workers."""
