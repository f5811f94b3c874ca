"""The rules of a chain, their language, and their rewrites."""
