"""From a road, readings and a method to a result."""
