"""The tidy form, line by line."""
