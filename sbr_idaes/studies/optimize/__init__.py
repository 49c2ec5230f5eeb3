"""The `optimize` study: the best design within its limits."""
