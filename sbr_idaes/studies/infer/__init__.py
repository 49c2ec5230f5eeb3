"""The `infer` study: growth rate and yield from a measured transient."""
