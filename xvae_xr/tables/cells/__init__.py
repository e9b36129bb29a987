"""The first step: from a file's bytes to rows of cells, and where the table lies among them."""
