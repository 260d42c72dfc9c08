"""The simulator: any plant with any sampled law."""
