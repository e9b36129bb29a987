"""The third step: which columns are times, sites and quantities, and the Dataset that follows."""
