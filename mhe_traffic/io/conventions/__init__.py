"""This package knows how agencies write their formats, values, labels and clock times."""
