"""The pages that the commands write, in plain words."""
