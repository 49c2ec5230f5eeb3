"""A flowsheet as a dynamical system: the unit protocol, simulation, and the search for its steady state."""
