"""The steps of `denoise`: check the request, survey the image, make a plan, and carry it out."""
