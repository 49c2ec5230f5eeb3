"""The stoichiometric matrix, its expression parser, and the library of published models."""
