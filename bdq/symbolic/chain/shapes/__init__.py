"""The solutions of the balance equations on a long range of levels, and their algebra."""
