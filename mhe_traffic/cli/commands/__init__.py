"""Each module holds one subcommand, as the function of the same name."""
