"""What the margins learn from beside the record: longer records, and climate models."""
