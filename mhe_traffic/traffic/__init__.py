"""Roads, fundamental diagrams, traffic models and sensors."""
