"""The learned method: trained reaction-diffusion."""
