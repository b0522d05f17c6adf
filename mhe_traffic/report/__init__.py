"""This package draws the pictures and writes the report's page."""
