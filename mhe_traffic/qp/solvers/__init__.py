"""One module per built-in solver."""
