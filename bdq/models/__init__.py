"""The models, the catalog and the objects that hold their results."""
