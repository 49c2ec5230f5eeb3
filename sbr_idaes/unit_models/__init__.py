"""IDAES unit models, their initializers, and a flowsheet seen as a dynamical system."""
