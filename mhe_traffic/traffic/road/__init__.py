"""The tables of a road file."""
