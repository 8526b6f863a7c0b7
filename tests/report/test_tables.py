"""Tables for publication: what they say, and that their LaTeX compiles and fits the page."""

import re
import shutil
import subprocess
import warnings
from html.parser import HTMLParser

import polars as pl
import pytest

import polarsqps as pq
from polarsqps.report.labels import Labels
from polarsqps.report.latex.escape import _CHARACTERS, escape

a = pl.col("a")
FIVE = [0.1, 0.25, 0.5, 0.75, 1]
TWELVE = [k / 10 for k in range(1, 13)]
AWKWARD = r"""[*_a<b>&$\x_1$ 5% #{}~^|"q"--!` Łódź Ærø İı ąșñ m² CO₂ βΩ ≥ €"""
LONG = "a_name_that_goes_on_" * 5 + "W" * 50


@pytest.fixture(scope="module")
def results(study, rule):
    bands = pl.when(a < -0.5).then(0).when(a < 0.5).then(1).otherwise(2)
    coin = pl.when(a > 1).then(0.9).when(a > 0).then(0.7).otherwise(0.2)
    amount = pl.when(a > 0).then(3 + a).otherwise(a)
    frame = study.with_columns(
        sharp="z",
        arm=bands,
        amount=amount,
        big=pl.col("y") * 1e10,
        huge=pl.col("y") * -1e60,
        gappy=pl.when(pl.col("firm") > 3).then("x"),
        one=1.0,
    )
    tossed = study.with_columns(z=(pl.col("w") - 0.2) / 2.8 < coin)
    tossed = tossed.with_columns(d=(pl.col("z") & (pl.col("x") > -1)) | (pl.col("x") > 2))
    context = {"rule": rule, "bands": bands, "coin": coin, "model": pq.Dose(amount)}
    context |= {"FIVE": FIVE, "TWELVE": TWELVE}

    def iv(formula, rows=frame, **options):
        return rows.qps.iv(formula, context=context, engine="streaming", **options)

    def balance(formula, **options):
        return frame.qps.balance(formula, context=context, **options)

    with warnings.catch_warnings(action="ignore", category=pq.QPSWarning):
        fuzzy = iv("y ~ x + [d ~ z] | qps(rule, 0.5)", cluster="firm", weights="w")
        return {
            "ols": iv("y ~ z | p"),
            "sharp": iv("y ~ [sharp ~ z] | qps(rule, 0.5)"),
            "fuzzy": fuzzy,
            "first stage": fuzzy.first_stage,
            "absorbed": frame.qps.iv("y ~ C(g) + z | p", absorb="year", small_sample=True),
            "five": iv("y ~ [d ~ z] | qps(rule, FIVE)", compare=True),
            "five, randomised": iv("y ~ [d ~ z] | qps(coin, FIVE)", tossed, compare=True),
            "twelve": iv("y + y2 + big + huge ~ [d ~ z] | qps(rule, TWELVE)", compare=True),
            "empty delta": iv("y ~ z | qps(rule, [1e-9, 0.5])"),
            "no delta": frame.qps.iv("y + y2 ~ [d ~ z] | qps(rule)", compare=True),
            "treatments": iv("y ~ x + [d + d:x ~ z + z:x] | qps(rule, [0.5, 1])"),
            "dose": frame.qps.iv("y ~ amount | qps(model)", context=context),
            "arms": frame.qps.iv("y ~ arm | qps(pq.Arms(bands), [0.2, 0.4])"),
            "balance": balance("x + g + one ~ z | qps(rule, 0.5)"),
            "balance, twelve": balance("x + gappy ~ z | qps(rule, TWELVE)"),
            "balance, empty delta": balance("x ~ z | qps(rule, [1e-9, 0.5])"),
            "balance, long": balance("C(firm) ~ z | p"),
        }


class Table(HTMLParser):
    """The text of an HTML table, as `rows` of cells and the `notes`."""

    def __init__(self, html):
        super().__init__()
        self.rows, self._in_cell = [], False
        self.feed(html.replace("<br>", " ").replace("&#160;", " "))
        self.notes = self.rows.pop()[0]

    def handle_starttag(self, tag, attrs):
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_data(self, data):
        if self._in_cell:
            self.rows[-1][-1] += data

    def handle_endtag(self, tag):
        self._in_cell &= tag not in ("td", "th")

    def __getitem__(self, label):
        return next(cells for first, *cells in self.rows if first == label)

    @property
    def labels(self):
        return [row[0] for row in self.rows if row[0]]


def compile_problems(folder, tables, preamble):
    body = "\n\\clearpage\n".join(tables)
    source = f"{preamble}\n\\tracinglostchars=2\n\\begin{{document}}\n{body}\n\\end{{document}}\n"
    (folder / "tables.tex").write_text(source, encoding="utf-8")
    # In draft mode no PDF is written, so no bitmap font has to be made.
    command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "tables.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, timeout=120)
    log = (folder / "tables.log").read_text(encoding="latin-1")
    faults = r"^(?:!|Overfull|Missing character|LaTeX Warning: Float too large).*"
    return re.findall(faults, log, re.MULTILINE) or run.returncode


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_every_kind_of_table_compiles_and_fits_the_page(results, tmp_path):
    names = ["y", "d", "z", "x", "g", "firm", 1]
    tables = [result.to_latex(caption=kind) for kind, result in results.items()]
    tables += [result.to_latex() for result in results.values()]
    for text in (AWKWARD, LONG):
        for kind in ("fuzzy", "five", "treatments", "arms", "balance"):
            tables.append(results[kind].to_latex(caption=text, labels=dict.fromkeys(names, text)))
    every_symbol = " ".join([*_CHARACTERS, *map(chr, range(0xC0, 0x100))])
    tables.append(results["ols"].to_latex(labels={"y": every_symbol, "z": every_symbol}))
    tables += [results["twelve"].to_latex(caption="Digits", digits=digits) for digits in (0, 15)]
    bare = results["fuzzy"].to_latex()
    tables += [rf"\begin{{table}}\centering{bare}\end{{table}}", rf"\noindent\mbox{{{bare}}}"]
    for inches in (3, 6.5):
        latex = results["twelve"].to_latex(width=inches)
        tables.append(f"{{\\hsize={inches}in \\linewidth=\\hsize\n{latex}\\par}}")

    packages = re.fullmatch(r"% Needs (.*)\.", tables[0].splitlines()[0])[1]
    assert packages in pq.IVResult.to_latex.__doc__
    assert not compile_problems(tmp_path, tables, r"\documentclass{article}" + packages)


@pytest.mark.parametrize("kind", ["five", "five, randomised"])
def test_five_deltas_and_their_comparisons_stay_in_one_piece(results, kind):
    latex = results[kind].to_latex(caption="A sweep")
    assert latex.count(r"\begin{tabular*}") == 1
    assert rf"\head{{({7 if kind == 'five' else 8})}} \\" in latex


def test_a_split_table_has_each_column_and_estimate_once(results):
    fits = results["twelve"]
    latex = fits.to_latex(caption="Wide", digits=6)
    assert latex.count(r"\caption") == latex.count("Notes:") == 1
    assert r"\thetable\ (continued)" in latex
    assert set(re.findall(r"\\head\{\((\d+)\)\}", latex)) == {str(k) for k in range(1, 15)}
    for error in fits.tidy().filter(term="d", outcome="y").drop_nulls("std_error")["std_error"]:
        assert latex.count(f"({error:.6f})") == 1
    assert fits[:15].to_latex().count(r"\begin{tabular*}") == 2
    assert fits[:15].to_latex(width=9).count(r"\begin{tabular*}") == 1


def test_a_table_floats_only_if_it_has_a_caption(results):
    assert r"\begin{table}" in results["ols"].to_latex(caption="Effects")
    assert r"\begin{table}" not in results["ols"].to_latex()


def test_a_table_shows_the_fits_numbers(results):
    fit = results["fuzzy"]
    table, facts = Table(fit.to_html(digits=3)), fit.glance().row(0, named=True)
    for label, one, term in (("d", fit, "d"), ("First stage", fit.first_stage, "z")):
        row = one.tidy().filter(term=term).row(0, named=True)
        assert row["p_value"] < 0.001
        assert table[label] == [f"{row['estimate']:.3f}*** ({row['std_error']:.3f})"]
    assert table["First-stage F"] == [f"{facts['first_stage_f']:.1f}"]
    assert table["Clusters"] == ["40"]
    assert table["Observations"] == [f"{fit.nobs:,}"]


def test_a_small_standard_error_is_not_printed_as_zero(study, rule):
    fit = study.with_columns(pl.col("y") / 1e4).qps.iv("y ~ z | qps(rule, delta=0.5)")
    row = fit.tidy().filter(term="z").row(0, named=True)
    assert 5e-6 < row["std_error"] < 5e-5
    assert Table(fit.to_html())["z"] == [f"{row['estimate']:.5f}*** ({row['std_error']:.5f})"]


def test_a_chosen_delta_is_shown_for_each_outcome(results):
    fits = results["no delta"]
    shown = [row[-1] for row in Table(fits.to_html()).rows if row[0] == "Chosen δ"]
    chosen = fits.glance().filter(estimator="margins")["delta"]
    assert shown == [f"{delta:#.3g}" for delta in chosen]


def test_a_huge_number_has_a_power_of_ten(results):
    fit = results["twelve"][-1]
    estimate = fit.tidy().filter(term="d")["estimate"].item()
    assert Table(fit.to_html())["d"][0].startswith(f"−{-estimate / 1e60:.2f}×10⁶⁰")


def test_a_sharp_design_has_no_f_statistic(results):
    table = Table(results["sharp"].to_html())
    assert results["sharp"].glance()["first_stage_f"].item() == float("inf")
    assert table.labels == ["Outcome: y", "sharp", "First stage", "Observations"]
    assert table["First stage"] == ["1.00"]
    assert "sharp design" in table.notes


def test_no_row_or_column_is_empty(results):
    for result in results.values():
        body = [row[1:] for row in Table(result.to_html()).rows if row[0] and len(row) > 1]
        assert all(map(any, body))
        assert all(map(any, zip(*body, strict=True)))
    for kind in ("empty delta", "balance, empty delta"):
        assert "no estimate for δ = 1e-09" in Table(results[kind].to_html()).notes
    assert "Not identified: 2 versus 0." in Table(results["arms"].to_html()).notes


def test_balance_counts_rows_in_each_cell_only_if_they_differ(results):
    same, counts = Table(results["balance"].to_html()), results["balance"].glance()
    assert same["Observations"] == ["4,000", f"{counts['n_kept'].item():,}", ""]
    assert same["Joint p-value"][1] == f"{counts['p_value'].item():.3f}"
    differing = results["balance, twelve"]
    nobs = differing.tidy().filter(outcome="gappy")["nobs"]
    shown = Table(differing.to_html())["gappy"][1:-1]
    assert [cell.split()[-1] for cell in shown] == [f"[{count:,}]" for count in nobs]


def test_labels_reach_rows_headings_and_notes(results):
    labels = {"y": "Pay", "d": "Loan", "z": "Offer", "x": "Age", "firm": "employer", "w": "size"}
    table = Table(results["fuzzy"].to_html(labels=labels | {"unused": "Ignored"}))
    assert table.labels[:2] == ["Outcome: Pay", "Loan"]
    phrases = ["Offer is the instrument for Loan", "Covariates: Age.", "by employer", "by size"]
    for phrase in phrases:
        assert phrase in table.notes
        assert phrase in results["fuzzy"].to_latex(labels=labels)

    table = Table(results["treatments"].to_html(labels=labels))
    assert {"Loan × Age", "First stage of Loan × Age: Offer"} <= set(table.labels)
    table = Table(results["arms"].to_html(labels={0: "None", 1: "Some", "2": "All", "y": "Pay"}))
    assert "Panel B. Pay: All versus Some" in table.labels
    assert "Not identified: All versus None." in table.notes
    table = Table(results["balance"].to_html(labels=labels | {"g": "Region", "g[west]": "West"}))
    assert table.labels[:4] == ["Age", "Region: north", "Region: south", "West"]
    assert "difference by Offer" in table.notes


def test_names_that_share_a_label_keep_their_own_rows_and_panels(results):
    for kind, names in (("treatments", ["d", "d:x", "z", "z:x"]), ("no delta", ["y", "y2"])):
        plain = Table(results[kind].to_html())
        labelled = Table(results[kind].to_html(labels=dict.fromkeys(names, "Same")))
        assert [row[1:] for row in labelled.rows] == [row[1:] for row in plain.rows]


@pytest.mark.parametrize(
    ("term", "shown"),
    [
        ("d:x", "Loan × x"),
        ("x:w", "x:w"),
        ("C(g)", "Region"),
        ("C(g)[T.a:b]", "Region: a:b"),
        ("g[T.north]:d", "Region: north × Loan"),
        ("C(year)[0]", "C(year)[0]"),
        ("log(d)", "log(d)"),
    ],
)
def test_a_term_takes_the_labels_of_its_columns(term, shown):
    assert Labels({"d": "Loan", "g": "Region", 0: "Control"})(term) == shown


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("Łódź", r"{\L}\'{o}d\'{z}"),
        ("e\N{COMBINING ACUTE ACCENT}", r"\'{e}"),
        ("km² ≥ β", r"km$^{2}$ $\geq$ $\beta$"),
        ("a--b", "a-{}-b"),
        ("two\n\nlines\x00", "two lines"),
        ("収入", "収入"),
    ],
)
def test_text_stays_text_in_latex(text, latex):
    assert escape(text) == latex


def test_a_comment_says_when_pdflatex_cannot_set_a_name(results):
    assert "LuaLaTeX" not in results["ols"].to_latex(labels={"y": AWKWARD})
    assert "LuaLaTeX" in results["ols"].to_latex(labels={"y": "доход"}).splitlines()[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": ["y"]}, "labels must be a dictionary"),
        ({"labels": {"y": 1}}, "labels must give text"),
        ({"digits": -1}, "digits must be a whole number"),
        ({"width": "6.5in"}, "width must be a positive"),
        ({"width": 345}, "in inches"),
    ],
)
def test_bad_arguments_are_named(results, options, message):
    with pytest.raises(pq.ArgumentError, match=message):
        results["ols"].to_latex(**options)


def test_a_fit_with_no_estimate_says_why_and_no_fit_is_an_error(results):
    table = Table(results["empty delta"][0].to_html())
    assert table["Observations"] == ["0"]
    assert "There is no estimate. No row has 0 < QPS < 1" in table.notes
    with pytest.raises(pq.EstimationError, match="no fit to put in a table"):
        results["five"][:0].to_latex()


def test_the_balance_plot_has_labels_no_empty_line_and_a_clear_legend(results):
    balance = results["balance"]
    ax = balance.plot(labels={"x": "Age", "g": "Region", "z": "offer"})
    ticks = [tick.get_text() for tick in ax.get_yticklabels()]
    assert ticks == ["Age", "Region: north", "Region: south", "Region: west"]
    assert "difference by offer" in ax.get_xlabel()
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert ax.figure.bbox.y0 <= legend.y0 < legend.y1 <= ax.bbox.y0

    legend = results["balance, empty delta"].plot().get_legend()
    assert [text.get_text() for text in legend.texts] == ["no control", "delta 0.5"]


def test_the_balance_summary_has_no_empty_row_or_column(results):
    assert "delta" not in str(results["balance, long"])
    assert len(re.findall(r"^x ", str(results["balance, empty delta"]), re.MULTILINE)) == 1
