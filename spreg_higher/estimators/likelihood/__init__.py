"""Maximum likelihood, and the adjusted score that allows for effects and unequal variances."""
