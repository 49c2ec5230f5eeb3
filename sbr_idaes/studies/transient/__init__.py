"""The `transient` study: the plant through time."""
