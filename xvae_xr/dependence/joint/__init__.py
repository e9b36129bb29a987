"""The dependence of several variables: the link between their patterns, and the stage it makes."""
