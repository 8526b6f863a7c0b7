"""The code of the README, the docs and the examples runs."""

import os
import re
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
import shapely

import polarsqps as pq

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block of Python, and the block of its output if one follows at once.
BLOCK = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)
NUMBER = re.compile(r"(\d+\.\d+)")


def same_line(shown, printed):
    """A number's last digit may differ by one, since the CPU can decide how it rounds."""
    ours, theirs = NUMBER.split(shown.rstrip()), NUMBER.split(printed.rstrip())
    if ours[::2] != theirs[::2]:
        return False
    pairs = zip(map(Decimal, ours[1::2]), map(Decimal, theirs[1::2]), strict=True)
    return all(abs(a - b) <= Decimal(1).scaleb(a.as_tuple().exponent) for a, b in pairs)


def shows(shown, printed):
    """Whether these lines are the printed ones, where a line of "..." stands for any number."""
    if not shown:
        return not printed
    if shown[0] == "...":
        return any(shows(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and same_line(shown[0], printed[0]) and shows(shown[1:], printed[1:])


@pytest.mark.parametrize(
    ("shown", "same"),
    [
        ("a 1.24|b|c 7", True),
        ("a 1.23|...", True),
        ("...|c 7", True),
        ("a 1.25|...", False),
        ("...|c 8", False),
        ("a 1.23|b", False),
        ("", False),
    ],
)
def test_what_counts_as_the_same_output(shown, same):
    assert shows(shown.split("|") if shown else [], ["a 1.23", "b", "c 7"]) == same


@pytest.mark.filterwarnings("error::polarsqps.DiagnosticWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_a_page_runs_shows_what_it_prints_and_links_to_real_files(
    page, tmp_path, monkeypatch, capsys, request
):
    """With POLARSQPS_UPDATE_DOCS=1, output that differs is also written into the page."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    if 'read_stata("safety_net_elig.dta")' in text:
        shutil.copy(request.getfixturevalue("public_data") / "safety_net_elig.dta", tmp_path)

    def with_its_output(block):
        fenced, code, shown = block.groups("")
        exec(compile(code, page.name, "exec"), names)
        printed = [line.rstrip() for line in capsys.readouterr().out.rstrip().splitlines()]
        if shows(shown.splitlines(), printed) and shown != "...\n":
            return block[0]
        return "\n".join([fenced, "```text", *printed, "```\n"]) if printed else fenced

    updated = BLOCK.sub(with_its_output, text)
    if os.environ.get("POLARSQPS_UPDATE_DOCS"):
        page.write_text(updated, encoding="utf-8")
    assert text == updated
    for target in re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text):
        assert (page.parent / target).exists()


def test_every_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in pq.__all__ if f"pq.{name}" not in text] == []


@pytest.fixture(scope="module")
def map_recipe():
    """The names that the recipe for a map defines."""
    text = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
    (code,) = (code for _, code, _ in BLOCK.findall(text) if "def signed_distance" in code)
    names = {"np": np, "pl": pl, "rng": np.random.default_rng(0), "report": lambda fit: None}
    exec(code, names)
    return names


@pytest.mark.parametrize("degrees", [15, 45, 90, 200])
def test_turning_the_map_changes_no_estimate(map_recipe, degrees):
    homes, angle = map_recipe["homes"], np.radians(degrees)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    district = shapely.transform(map_recipe["district"], lambda corners: corners @ turn)
    east, north = (np.column_stack([map_recipe["east"], map_recipe["north"]]) @ turn).T
    turned = homes.with_columns(km=map_recipe["signed_distance"](district, east, north))

    def figures(frame):
        fit = frame.qps.iv("y ~ z | qps(inside)", context={"inside": map_recipe["inside"]})
        effect = fit.tidy().filter(term="z").select("estimate", "std_error").row(0)
        return [*effect, fit.nobs, fit.manipulation()["statistic"].item()]

    assert figures(turned) == pytest.approx(figures(homes), rel=1e-7)


def test_an_empty_strip_along_a_border_gives_a_warning(map_recipe):
    homes = map_recipe["homes"].filter(pl.col("km").abs() > 0.2)
    with pytest.warns(pq.DiagnosticWarning) as caught:
        homes.qps.iv("y ~ z | qps(inside)", context={"inside": map_recipe["inside"]})
    assert any("extrapolates across that gap" in str(one.message) for one in caught)


def run(script, *args):
    return subprocess.check_output([sys.executable, ROOT / "examples" / script, *args], text=True)


def test_quickstart():
    assert run("quickstart.py").startswith("Effect of Participation on Support")


def test_cares_act(public_data):
    output = run("cares_act.py", public_data / "safety_net_elig.dta")
    assert re.search(r"Effect of \$1 million +5\.58 +2\.77( +-?\d\.\d\d){7}\n", output)
    assert output.split("\n", 2)[2].split("\n\n")[0] in (ROOT / "docs/validation.md").read_text(
        "utf-8"
    )
    assert re.search(r"profit_margin <= 0.03 +59% +-0\.40 +3\.6\d +1294\n", output)
    assert re.search(r"all three +100% +0\.06 +2\.32 +1749\n", output)


def test_the_example_in_sql():
    connection = duckdb.connect()
    pq.install_sql(connection)
    script = (ROOT / "examples/macros.sql").read_text(encoding="utf-8")
    ((estimate, error, *_),) = connection.execute(script).fetchall()
    assert abs(estimate - 2) < 3 * error < 1


def test_many_cutoffs():
    assert re.search(r"from 0 to 1:\n-(1\.0|0\.9)", run("many_cutoffs.py"))


def test_many_cutoffs_on_ser_pilo_paga(public_data):
    output = run("many_cutoffs.py", public_data / "spp_multicutoff.csv")
    assert re.search(r"-57\.21 +0\.3475", output)


def test_card():
    output = run("card.py")
    assert output.count("Effects of") == 3
    assert "J-test rejects the matching points" in output


def test_job_corps(public_data):
    output = run("job_corps.py", public_data / "job_corps.csv")
    assert output.count("Effect of d from 40 to 2400 on y: between") == 2


def test_maimonides(public_data):
    output = run("maimonides.py", public_data / "maimonides.dta")
    # Angrist and Lavy (1999), Table IV
    assert re.search(r"all classes +-0\.27\d .* 2,019 classes", output)
    assert re.search(r"within 5 pupils of a cutoff +-0\.5\d\d .* 471 classes", output)
    assert re.search(r"jumps alone +-0\.\d", output)
