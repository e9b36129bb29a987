"""Sites and knots: tiles, the basis, the choice of knots, and the estimator of χ."""
