"""The learned methods on real noise: dB of error removed in each field, beside a blur or TV tuned on the truth.

python benchmarks/fields.py [--each]
"""

import json
import sys

import numpy as np
from common import data_folder, header, row

import gpudiffuse as gd

OTHERS = ("learned-fast", "learned-best")


def pair(path):
    """The truth and the noisy image of a file named *_noisy.*"""
    return (gd.io.read(str(path).replace("_noisy", part)).data for part in ("_truth", "_noisy"))


def gain(path, method="learned"):
    truth, noisy = pair(path)
    result = gd.denoise(noisy, method, dtype="float32")
    return gd.metrics.psnr(truth, result, 1) - gd.metrics.psnr(truth, noisy, 1)


folder = data_folder() / "fields"
tuned = json.loads((folder / "tuned_gain.json").read_text())
header("field", "images", "gd.denoise, dB", "tuned peer, dB", "worst image against the peer, dB", *OTHERS)
for field in sorted(path for path in folder.iterdir() if path.is_dir()):
    paths = sorted(field.glob("*_noisy.*"))
    ours = np.array([gain(path) for path in paths])
    peer = np.array([tuned[f"{field.name}/{path.stem.removesuffix('_noisy')}"] for path in paths])
    others = (f"{np.mean([gain(path, method) for path in paths]):.2f}" for method in OTHERS)
    row(field.name, len(paths), f"{ours.mean():.2f}", f"{peer.mean():.2f}", f"{(ours - peer).min():+.2f}", *others)
    for path, own, other in zip(paths, ours, peer, strict=True) if "--each" in sys.argv else ():
        print(f"    {path.name}: {own:.2f} against {other:.2f}; {gd.explain(gd.io.read(path).data)}")
