"""Did a cash transfer win support for Uruguay's government?

Households below a cutoff on an income score received the transfer. The data are from Manacorda,
Miguel and Vigorito (2011), by way of the causaldata package.
"""

import polars as pl
from causaldata import gov_transfers

import polarsqps  # noqa: F401  (adds .qps to polars frames)

table = gov_transfers.load_pandas().data
households = pl.DataFrame({name: table[name].to_numpy() for name in table})

rule = pl.col("Income_Centered") < 0
households = households.with_columns(Eligible=rule)

print(households.qps.iv("Support ~ [Participation ~ Eligible] | qps(rule)"))

print("\nNarita and Yata's estimator, whose intervals ignore bias, at three bandwidths:\n")
print(households.qps.iv("Support ~ [Participation ~ Eligible] | qps(rule, delta=[0.5, 1.0, 1.5])"))
