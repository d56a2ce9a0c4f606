"""This checkout beside an earlier commit: the time to install each, and to denoise a 24-megapixel JPEG.

python benchmarks/release.py COMMIT

The libraries that they need are installed first, so that their download is not timed.
"""

import functools
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import numpy as np
from common import data_folder, header, row, seconds
from PIL import Image

ROOT = Path(__file__).parents[1]
# With PYTHONPATH, both commands could import one and the same checkout.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
run = functools.partial(subprocess.run, check=True, env=ENVIRONMENT)


def write_photograph(path):
    """A real high-ISO crop, mirrored out to 6000 x 4000."""
    crop = np.asarray(Image.open(min((data_folder() / "real_camera").glob("*_noisy.png"))))
    margins = [(0, 4000 - crop.shape[0]), (0, 6000 - crop.shape[1]), (0, 0)]
    Image.fromarray(np.pad(crop, margins, mode="symmetric")).save(path, quality=95)


def install(commit, folder):
    """Returns the command, and the seconds that installing it took."""
    run(["git", "clone", "--quiet", ROOT, folder / "source"])
    run(["git", "checkout", "--quiet", commit], cwd=folder / "source")
    venv.create(folder / "venv", with_pip=True)
    pip = [folder / "venv/bin/pip", "install", "--quiet", "--disable-pip-version-check"]
    run([*pip, *run([sys.executable, ROOT / ".ci/requirements.py"], capture_output=True, text=True).stdout.split()])
    return folder / "venv/bin/gpudiffuse", seconds(run, [*pip, folder / "source"], patience=1e-9)


with tempfile.TemporaryDirectory() as scratch:
    source, target = Path(scratch, "in.jpg"), Path(scratch, "out.jpg")
    write_photograph(source)
    earlier, earlier_install = install(sys.argv[1], Path(scratch, "earlier"))
    present, present_install = install("HEAD", Path(scratch, "present"))

    def denoising(command, *flags):
        arguments = [command, "denoise", source, "-o", target, "--overwrite", "--quiet", "--device", "cpu", *flags]
        return seconds(run, arguments, patience=1e-9)

    calls = [(earlier,), (present,), (present, "--method", "learned-fast")]
    before, default, fast = np.min([[denoising(*call) for call in calls] for _ in range(2)], axis=0)
    header("job", "seconds before", "seconds now", "ratio")
    for job, then, now in [
        ("pip install .", earlier_install, present_install),
        ("the JPEG, with the default", before, default),
        ('the JPEG, with "learned-fast"', before, fast),
    ]:
        row(job, f"{then:.1f}", f"{now:.1f}", f"{now / then:.2f}")
