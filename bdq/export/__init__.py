"""LaTeX and text for expressions, numbers and grids. Nothing here knows about queues."""
