"""Incidents: what they do to traffic, and the models with which estimators find them."""
