"""The models, and `estimate`, which runs any of them."""
