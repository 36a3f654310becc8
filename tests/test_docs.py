"""Every Python block of the README and the manual runs, and prints the text block that follows it."""

import re
import runpy
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

import sparsekit as sk

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
PAGES = {
    page.name: examples
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (examples := EXAMPLE.findall(page.read_text(encoding="utf-8")))
}
NUMBER = r"-?\d+(?:\.(?!\.)\d*)?(?:e[-+]?\d+)?"
TOKEN = re.compile(rf"\.\.\.|{NUMBER}|\w+|\S")


def same_token(shown, printed, previous):
    """Words and counts must be equal. A decimal may move by 1%, and by one in its last place."""
    if not (re.fullmatch(NUMBER, shown) and re.fullmatch(NUMBER, printed)):
        return shown == printed
    if previous == "kkt":  # anywhere under the tolerance is as good
        return max(float(shown), float(printed)) <= 1e-4
    if "." not in shown + printed:
        return float(shown) == float(printed)
    last_place = min(size_of_last_place(shown), size_of_last_place(printed))
    return abs(float(shown) - float(printed)) <= 0.01 * abs(float(shown)) + 1.001 * last_place


def size_of_last_place(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def agrees(shown, printed):
    """Compare token by token, whatever the spacing. `...` in the manual stands for any run of tokens."""
    tokens, previous, reached = TOKEN.findall(printed), "", {0}
    for token in TOKEN.findall(shown):
        if token == "..." and reached:
            reached = set(range(min(reached), len(tokens) + 1))
        else:
            reached = {at + 1 for at in reached if at < len(tokens) and same_token(token, tokens[at], previous)}
        previous = token
    return len(tokens) in reached


@pytest.mark.filterwarnings("error::UserWarning:__main__")
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, (code, shown) in enumerate(PAGES[page], 1):
        exec(compile(code, f"{page}, block {number}", "exec"), namespace)
        plt.close("all")
        printed = capsys.readouterr().out
        if shown or page != "README.md":  # the README may leave its output out
            assert agrees(shown, printed), f"{page}, block {number} shows\n{shown}\nbut prints\n{printed}"


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("[ 6.9 14.2]", "[7.  14.2]", True),
        ("age 0.006858", "age 0.006871", True),
        ("[0. 1.]", "[-0. 1.]", True),
        ("kkt 9.3e-06", "kkt 1.0e-04", True),
        ("0 ... 99 end", "0 1 2 99 3 99 end", True),
        ("age 0.006858", "age 0.007100", False),
        ("age 0.5", "age -0.5", False),
        ("[2. 1.]", "[2.4 1.]", False),
        ("200 groups", "201 groups", False),
        ("kkt 9.3e-06", "kkt 2.0e-04", False),
        ("age union", "age gender", False),
        ("age", "age union", False),
        ("first ... last", "other last", False),
        ("", "anything", False),
        ("0.5", "nan", False),
    ],
)
def test_outputs_may_differ_only_by_rounding(shown, printed, expected):
    assert agrees(shown, printed) == expected


def test_the_quickstart_fits_and_certifies(capsys):
    result = runpy.run_path(str(ROOT / "docs/examples/quickstart.py"))
    assert result["path"].kkt.max() <= 1e-4 and result["violation"] <= 1e-4
    assert result["accuracy"][-1] > 0.94
    assert "concave points" in capsys.readouterr().out


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"docs/{page.name}" not in readme] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: sparsekit\.(\w+)$", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.M)
    assert {*listed, "Surv"} == {*sk.__all__, "estimators"}  # Surv is listed with the families
