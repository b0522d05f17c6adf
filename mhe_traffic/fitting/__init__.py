"""Fills in what a road file leaves out."""
