"""Models, noise, readings and estimates are the vocabulary of every estimator."""
