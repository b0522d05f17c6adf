"""Polynomial and linear stand-ins for a model, and what its outputs can tell."""
