"""The ways out of a network: direct, or through a proxy."""
