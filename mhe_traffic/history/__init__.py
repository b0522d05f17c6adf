"""This package learns historical profiles from earlier days, and imputes missing readings with them."""
