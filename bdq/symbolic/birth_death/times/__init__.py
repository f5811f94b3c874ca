"""Questions about time for a birth-death queue, as formulas: transients, passages and their transforms."""
