"""One file a method: arrays and matrices in, a frozen Fit out."""
