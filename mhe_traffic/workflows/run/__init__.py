"""What the commands share to run a method: once, live or in a batch."""
