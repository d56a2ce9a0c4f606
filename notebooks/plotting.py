"""The one picture layout that the notebooks share."""

import matplotlib.pyplot as plt


def show(images, **style):
    """Draw a {title: image} mapping in one row."""
    _, panels = plt.subplots(1, len(images), figsize=(3.4 * len(images), 3.6), layout="constrained")
    for panel, (title, image) in zip(panels, images.items(), strict=True):
        panel.imshow(image, **{"cmap": "gray"} | style)
        panel.set_title(title)
        panel.set_axis_off()
