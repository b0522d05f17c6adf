"""How traffic moves in one step."""
