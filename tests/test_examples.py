"""Each script in examples/ runs, and finds what it planted."""

import re
import runpy

import pytest

from tests.paths import ROOT

EXPECTED = {
    "categories": r"cod: cod guppy lizard\ncow: cow echidna otter\n",
    "cocktail": r".*\n.*\n9\d\.\d% of 9-mers: A\d+ B\d+ C\d+\n",
    "exons": r"gene: 300 302 303 307 311.*\ngene: 1200 1201 1205 1206.*\n",
    "images": r".*\nwindow 12:( 0){6}( 1){6}( 2){6}\n",
    "ratings": r"(comedy-\d\s){5}(horror-\d\s){5}(western-\d\s){5}",
    "routes": r"Seattle: Portland Seattle Spokane Vancouver\nToronto: Boston .*\n",
    "sentences": r"[1-4]: .*\n[5-8]: .*\n",
}


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example(script, capsys):
    runpy.run_path(str(script))
    assert re.fullmatch(EXPECTED[script.stem], capsys.readouterr().out)
