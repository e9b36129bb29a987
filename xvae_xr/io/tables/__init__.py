"""Tables as people save them: from a file to cells, to columns, to a Dataset; and safe CSV."""
