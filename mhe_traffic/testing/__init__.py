"""Users can run these test suites on a solver or an estimator of their own."""
