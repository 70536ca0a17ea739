"""Monte Carlo studies and the bootstrap, on devices and clusters."""
