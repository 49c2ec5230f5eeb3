"""The `fit` study: kinetic parameters from measured runs."""
