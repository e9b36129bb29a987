"""What a daily fit reads of its archive."""
