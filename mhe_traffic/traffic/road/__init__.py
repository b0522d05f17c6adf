"""Each table of a road file is a class here."""
