"""Drawing fields of scores from the fitted dependence."""
