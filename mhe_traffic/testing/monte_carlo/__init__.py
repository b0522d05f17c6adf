"""This package compares estimators on many simulated records."""
