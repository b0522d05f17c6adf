"""Each built-in solver has a module here."""
