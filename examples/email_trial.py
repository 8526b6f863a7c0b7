"""Whom to e-mail, learned from a trial of two e-mails and none on 64,000 customers.

python examples/email_trial.py PATH

PATH is the CSV file of the MineThatData E-Mail Analytics challenge (Hillstrom, 2008).
"""

from __future__ import annotations

import sys

import polars as pl

import polarsqps  # noqa: F401

customers = pl.read_csv(sys.argv[1]).rename({"segment": "treatment"}, strict=False)
customers = customers.with_columns(chance=1 / 3)

# Suppose that an e-mail costs as much as 0.02 of a visit is worth, and that half may get one.
better = customers.qps.improve(
    "visit ~ treatment | chosen(chance)",
    ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"],
    cost={"Mens E-Mail": 0.02, "Womens E-Mail": 0.02},
    budget=0.5,
)
print(better)
