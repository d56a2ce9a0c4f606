"""The steps of `denoise`: check the request, measure and sample the image, make a plan, and apply it."""
