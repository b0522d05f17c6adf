"""Estimators for any model, behind one interface."""
