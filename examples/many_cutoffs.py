"""Rules with many cutoffs: a simulated schedule of doses, or Ser Pilo Paga's three areas.

python examples/many_cutoffs.py [PATH]

PATH is CIT_2024_CUP_multicutoff.csv, from rdpackages-replication/CIT_2024_CUP on GitHub, with the
data of Londoño-Vélez, Rodríguez and Sánchez (2020).
"""

from __future__ import annotations

import sys

import polars as pl

import polarsqps as pq

if len(sys.argv) > 1:
    students = pl.read_csv(sys.argv[1])
    schedule = students.select("sisben_area", "cutoff").unique()
    fit = students.qps.thresholds("spadies_any ~ sisben_score", schedule, "sisben_area", 5)
    print(fit, fit.average("n_above"), sep="\n\n")
else:
    study = pq.datasets.bertanha(27_886)
    fit = study.frame.qps.thresholds("y ~ x", study.schedule)
    print(fit.ate(over=(0, 1)), fit.average(), sep="\n\n")
    print(f"\nThe true effect is {study.effect:g}. A plain average of the jumps misses it.")
