"""From frames, weights, panels and formulas to checked arrays and names."""
