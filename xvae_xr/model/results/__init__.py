"""What each stage has learned, as labelled Datasets."""
