import re
from pathlib import Path

import pytest

import gpudiffuse as gd

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("notebooks/*.ipynb"))]
ACRONYMS = {
    "CCAD": "convex-concave anisotropic diffusion",
    "END": "equalized net diffusion",
    "ODOP": "operator-driven optimal parameter",
    "TFR": "texture-free residual",
    "NSAD": "non-standard anisotropic diffusion",
    "ADI": "alternating-direction implicit",
    "SRAD": "speckle-reducing anisotropic diffusion",
}
NEARBY = 300  # characters


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_acronym_is_spelled_out_where_a_page_first_uses_it(page):
    text = " ".join(re.sub(r'"image/jpeg": ".*"', "", page.read_text(encoding="utf-8")).split())
    for acronym, words in ACRONYMS.items():
        if first := re.search(rf"(?<![A-Z_]){acronym}(?![A-Z_])", text):
            assert words in text[: first.end() + NEARBY].lower(), acronym


def test_every_method_is_described():
    described = (ROOT / "docs/methods.md").read_text(encoding="utf-8")
    assert not [method for method in gd.methods() if f"| {method} |" not in described]
