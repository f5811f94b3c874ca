"""The value that meets a target, and the best values."""
