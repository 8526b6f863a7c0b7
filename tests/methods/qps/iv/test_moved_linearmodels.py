"""linearmodels' result never shows other standard errors than the recentred estimator's."""

import numpy as np
import pytest

import polarsqps as pq


def test_errors_that_do_not_follow_the_covariance_are_refused(study, rule, monkeypatch):
    fit = study.qps.iv("y ~ [d ~ z] | qps(rule)")
    with monkeypatch.context() as patch:
        patch.delattr("polarsqps.methods.qps.fit.linearmodels_fit._WithCovariance._post_estimation")
        with pytest.raises(pq.EstimationError, match="release of linearmodels"):
            _ = fit.linearmodels
    np.testing.assert_allclose(fit.linearmodels.std_errors, fit.tidy()["std_error"])
