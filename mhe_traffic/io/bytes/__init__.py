"""From a path to text."""
