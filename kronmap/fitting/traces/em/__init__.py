"""Maximum likelihood for the regime model, by expectation-maximisation (EM)."""
