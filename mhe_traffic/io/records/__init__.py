"""This package turns records, which are a file's rows in our units, into the readings of a road."""
