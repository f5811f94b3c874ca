"""Product forms, hypergeometric sums and the tidying of formulas."""
