"""The methods that `denoise` can run. base.py says what one is, and registry.py lists them."""
