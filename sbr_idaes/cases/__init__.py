"""Case file to flowsheet and study."""
