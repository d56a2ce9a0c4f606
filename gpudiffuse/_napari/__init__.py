"""The napari plugin. Only widget.py needs Qt."""
