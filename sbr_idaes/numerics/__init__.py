"""Pyomo to CasADi, IPOPT, scaling, integration, meshes and branch following. Knows no biology."""
