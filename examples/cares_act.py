"""Table 4 of Narita and Yata (2021): CARES Act funding and hospitals' COVID-19 patients.

The authors publish the data as safety_net_elig.dta in the GitHub repository rfgong/IVaps. That file
holds the first of the table's four outcomes, for 3,532 of the paper's 3,544 hospitals. After the
table comes the default estimate, at the cutoff of each of the rule's three conditions.
"""

import argparse
from pathlib import Path

import pandas as pd
import polars as pl

import polarsqps as pq

OUTCOME, FUNDING, ELIGIBLE = "tot_con_sus2020_07_31", "safety_dollars_adj", "safety_net"
DELTAS = [0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5]
RULE = (
    (pl.col("sum_pctg_ssi_mdcd_days") >= 0.202)
    & (pl.col("ucc_per_bed") >= 25_000)
    & (pl.col("profit_margin") <= 0.03)
)


def column(title: str, fit: pq.IVResult) -> list[str]:
    def cells(result: pq.IVResult | pq.IVResults | None, term: str) -> list[str]:
        if result is None:
            return ["", ""]
        estimate, error = result.tidy().filter(term=term).select("estimate", "std_error").row(0)
        return [f"{estimate:.2f}", f"({error:.2f})"]

    return [title, *cells(fit.first_stage, ELIGIBLE), *cells(fit, FUNDING), str(fit.nobs)]


def print_by_condition(hospitals: pl.DataFrame) -> None:
    fit = hospitals.qps.iv(f"{OUTCOME} ~ [{FUNDING} ~ {ELIGIBLE}] | qps(RULE)")
    pooled = fit.tidy().filter(term=FUNDING)
    pooled = pooled.with_columns(condition=pl.lit("all three"), weight=1.0, nobs=fit.nobs)
    print(f"\n{'By condition':32}{'weight':>9}{'effect':>9}{'s.e.':>9}{'rows':>9}")
    for table in (fit.cutoffs(), pooled):
        rows = table.select("condition", "weight", "estimate", "std_error", "nobs").rows()
        for condition, weight, estimate, error, count in rows:
            print(f"{condition:32}{weight:9.0%}{estimate:9.2f}{error:9.2f}{count:9}")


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
    formula = f"{OUTCOME} ~ [{FUNDING} ~ {ELIGIBLE}] | qps(RULE, delta=DELTAS)"
    # The rule never randomises, so the comparison that controls for its probability has no rows.
    fits = [fit for fit in hospitals.qps.iv(formula, compare=True) if fit.nobs]
    titles = ["OLS", "2SLS", *(f"d={delta}" for delta in DELTAS)]
    columns = list(map(column, titles, fits))

    print("Adult inpatients with confirmed or suspected COVID-19, week of 31 July 2020\n")
    for label, *cells in zip(labels, *columns, strict=True):
        print(label.ljust(24) + "".join(cell.rjust(9) for cell in cells))
    print("\nOLS and 2SLS have no controls; d is delta. Robust standard errors in parentheses.")
    print_by_condition(hospitals)


if __name__ == "__main__":
    main()
