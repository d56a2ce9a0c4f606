"""Reading and writing image files whole, and denoising one file into another."""

from .files import read, write
from .jobs import Report, denoise_file
from .picture import FileError, Picture

__all__ = ["FileError", "Picture", "Report", "denoise_file", "read", "write"]
