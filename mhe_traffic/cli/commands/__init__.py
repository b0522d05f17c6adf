"""One module per subcommand, holding the function of the same name."""
