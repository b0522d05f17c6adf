"""Test suites that a user can run on a solver or an estimator of their own."""
