"""One design for several scenarios."""
