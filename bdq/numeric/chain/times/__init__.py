"""Transients, transforms, passages and waits of any rules."""
