"""Networks of sites that need not share their stamps."""
