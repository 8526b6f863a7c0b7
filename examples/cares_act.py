"""Table 4 of Narita and Yata (2021): CARES Act funding and hospitals' COVID-19 patients.

The authors publish the data as safety_net_elig.dta in the GitHub repository rfgong/IVaps. That file
holds the first of the table's four outcomes, for 3,532 of the paper's 3,544 hospitals.
"""

import argparse
from pathlib import Path

import pandas as pd
import polars as pl
from linearmodels.iv import IV2SLS

import polarsqps  # noqa: F401  (adds .qps to polars frames)

OUTCOME, FUNDING, ELIGIBLE = "tot_con_sus2020_07_31", "safety_dollars_adj", "safety_net"
DELTAS = [0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5]
RULE = (
    (pl.col("sum_pctg_ssi_mdcd_days") >= 0.202)
    & (pl.col("ucc_per_bed") >= 25_000)
    & (pl.col("profit_margin") <= 0.03)
)


def column(title: str, first: tuple[float, ...], effect: tuple[float, ...], rows: int) -> list[str]:
    stage = [f"{first[0]:.2f}", f"({first[1]:.2f})"] if first else ["", ""]
    return [title, *stage, f"{effect[0]:.2f}", f"({effect[1]:.2f})", str(rows)]


def without_controls(table: pd.DataFrame) -> list[list[str]]:
    """The paper's benchmarks, which use every hospital and no score."""
    rows = table.dropna(subset=OUTCOME).astype(float)

    def fit(formula: str, term: str) -> tuple[float, float]:
        result = IV2SLS.from_formula(formula, rows).fit()
        return result.params[term], result.cov.loc[term, term] ** 0.5

    first = fit(f"{FUNDING} ~ 1 + {ELIGIBLE}", ELIGIBLE)
    return [
        column("OLS", (), fit(f"{OUTCOME} ~ 1 + {FUNDING}", FUNDING), len(rows)),
        column("2SLS", first, fit(f"{OUTCOME} ~ 1 + [{FUNDING} ~ {ELIGIBLE}]", FUNDING), len(rows)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="the file safety_net_elig.dta")
    path = parser.parse_args().path
    try:
        table = pd.read_stata(path, columns=[OUTCOME, FUNDING, ELIGIBLE, *RULE.meta.root_names()])
    except (OSError, ValueError) as error:
        parser.error(f"{path} is not the authors' safety_net_elig.dta: {error}")
    hospitals = pl.DataFrame({name: table[name].to_numpy() for name in table})

    labels = ["", "First stage ($ million)", "", "Effect of $1 million", "", "Observations"]
    columns = without_controls(table)
    fits = hospitals.qps.iv(f"{OUTCOME} ~ [{FUNDING} ~ {ELIGIBLE}] | qps(RULE, delta=DELTAS)")
    for delta, fit in zip(DELTAS, fits, strict=True):
        first = fit.first_stage.tidy().filter(term=ELIGIBLE).select("estimate", "std_error")
        effect = fit.tidy().filter(term=FUNDING).select("estimate", "std_error")
        columns.append(column(f"d={delta}", first.row(0), effect.row(0), fit.nobs))

    print("Adult inpatients with confirmed or suspected COVID-19, week of 31 July 2020\n")
    for label, *cells in zip(labels, *columns, strict=True):
        print(label.ljust(24) + "".join(cell.rjust(9) for cell in cells))
    print("\nOLS and 2SLS have no controls; d is delta. Robust standard errors in parentheses.")


if __name__ == "__main__":
    main()
