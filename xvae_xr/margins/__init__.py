"""Each site's own distribution: seasonal cycle, block maxima, GEV fits and their tests."""
