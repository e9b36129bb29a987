"""The geometry of sites and knots: the basis, the choice of knots, zones, and the empirical χ."""
