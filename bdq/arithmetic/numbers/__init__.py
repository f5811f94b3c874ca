"""Types of number, their precision and their underflow."""
