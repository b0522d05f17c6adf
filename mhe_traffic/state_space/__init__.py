"""The published models of a road, as `Model`s that any estimator takes."""
