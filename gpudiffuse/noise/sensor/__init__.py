"""The learned sensor, which tells noise from detail at each place and scale of an image.

blocks.py measures 8 x 8 blocks. summary.py finds what the quiet ones of the whole image look like,
at each brightness. network.py holds each cell of the image against that summary.
"""
