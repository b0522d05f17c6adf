"""What an estimator is given of a road: states, noise and a prior."""
