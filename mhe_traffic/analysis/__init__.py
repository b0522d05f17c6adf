"""Calibration, baselines and metrics."""
