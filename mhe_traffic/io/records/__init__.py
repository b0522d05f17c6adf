"""From records to readings."""
