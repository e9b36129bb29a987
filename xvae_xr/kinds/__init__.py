"""The kinds of input. A kind only reads: it turns a field into observations at sites."""
