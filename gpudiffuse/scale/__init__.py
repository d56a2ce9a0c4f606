"""Images larger than memory: tiles from a file, or the chunks of a Dask array."""
