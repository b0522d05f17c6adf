"""What a run gives, as plain data, and what follows from it."""
