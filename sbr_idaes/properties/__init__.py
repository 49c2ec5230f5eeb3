"""IDAES property and reaction packages made from a matrix, and the reading of foreign ones."""
