"""What earlier days tell about a road's detectors."""
