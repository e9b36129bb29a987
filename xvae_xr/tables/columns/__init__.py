"""The second step: from rows of cells to columns of numbers, dates or texts."""
