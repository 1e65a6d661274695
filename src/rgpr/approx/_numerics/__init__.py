"""The algebra and searches that the methods share."""
