import numpy as np
import polars as pl
import pytest

from polarsqps.methods.qps.inputs.controls import InputControls


@pytest.fixture
def no_input_controls(monkeypatch):
    """Leave out the polynomials in the inputs, which no other package adds."""
    monkeypatch.setattr(InputControls, "build", lambda *args, **keywords: [])


@pytest.fixture(scope="session")
def people():
    """Make a table of inputs, with an `untreated` outcome and a `motive` to take a treatment."""

    def make(rows=3000, seed=0):
        rng = np.random.default_rng(seed)
        a, b, c, x, motive, noise = rng.standard_normal((6, rows))
        columns = {"a": a, "b": 0.3 * a + b, "c": c, "x": x, "motive": motive}
        return pl.DataFrame(columns).with_columns(
            untreated=np.sin(a) + 0.5 * b + x + 0.5 * motive + 0.5 * noise,
            g=pl.Series(rng.choice(["north", "south", "west"], rows)),
            firm=rng.integers(60, size=rows),
            year=rng.integers(25, size=rows),
            w=rng.uniform(0.5, 2, rows),
        )

    return make


@pytest.fixture(scope="session")
def decided():
    """Add a recommendation `z`, a treatment `d` with an effect of 1, and the outcome `y`."""

    def add(frame, decisions, fuzzy=False):
        frame = frame.with_columns(z=decisions).with_columns(pl.col("z").cast(float))
        frame = frame.with_columns(d=(2 * pl.col("z") + fuzzy * pl.col("motive") > 1).cast(float))
        return frame.with_columns(y=pl.col("d") + pl.col("untreated"))

    return add


@pytest.fixture(scope="session")
def fit():
    """Fit by default, and require that margins were used."""

    def run(frame, model, formula="y ~ [d ~ z]", arguments="", **options):
        found = frame.qps.iv(
            f"{formula} | qps(model, {arguments})", context={"model": model}, **options
        )
        assert set(found.glance()["estimator"].drop_nulls()) == {"margins"}, str(found)
        return found

    return run


@pytest.fixture(scope="session")
def effect():
    return lambda fit, term="d": fit.tidy().filter(term=term).select("estimate", "std_error").row(0)


@pytest.fixture
def as_rdrobust(no_input_controls):
    """Assert that a row of `cutoffs()` is rdrobust's fit on these margins and rows."""
    from rdrobust import rdrobust

    def check(row, frame, margin, pivotal=None, fuzzy=False, weights=None, rel=1e-7):
        frame = frame.with_columns(margin=margin).filter(True if pivotal is None else pivotal)
        y, d, x = (frame[name].to_numpy().astype(float) for name in ("y", "d", "margin"))
        options = {"fuzzy": d if fuzzy else None, "weights": weights and frame[weights].to_numpy()}
        theirs = rdrobust(y, x, h=row["bandwidth"], p=2, vce="hc3", masspoints="off", **options)
        expected = theirs.coef.iloc[0, 0], theirs.se.iloc[0, 0]
        assert (row["estimate"], row["std_error"]) == pytest.approx(expected, rel=rel)
        assert row["nobs"] == sum(theirs.N_h)

    return check
