"""The predictive margins: one empirical-Bayes regression of L-moments, with its uncertainty."""
