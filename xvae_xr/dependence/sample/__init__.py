"""Drawing fields, and paths with memory, from a trained model."""
