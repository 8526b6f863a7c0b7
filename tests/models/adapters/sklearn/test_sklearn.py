import numpy as np
import pandas as pd
import polars as pl
import pytest
from lightgbm import LGBMClassifier
from sklearn.base import BaseEstimator
from sklearn.cluster import DBSCAN, KMeans
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_selection import RFE
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import LinearSVC

import polarsqps as pq

NUMBERS, ALL = ["a", "b b"], ["a", "b b", "code", "town"]
score = pl.col("score")


def test_features_are_matched_by_name_or_named_by_inputs(applicants, agree):
    named = KNeighborsClassifier().fit(applicants[NUMBERS], applicants["y"])
    agree(applicants.select(reversed(applicants.columns)), named, named.predict, NUMBERS)
    bare = KNeighborsClassifier().fit(applicants[NUMBERS].to_numpy(), applicants["y"])
    agree(applicants, pq.Fitted(bare, inputs=NUMBERS), named.predict, NUMBERS)
    renamed = applicants.rename({"a": "other"})
    results = [
        applicants.qps.simulate(bare, 0.3, draws=9, inputs=NUMBERS),
        renamed.qps.simulate(pq.Fitted(named, inputs=["other", "b b"]), 0.3, draws=9),
    ]
    assert results[0]["qps"].equals(results[1]["qps"])


@pytest.mark.parametrize("stored", [pl.Int64, pl.Float64, pl.String])
@pytest.mark.parametrize("search", [False, True])
def test_a_pipelines_encoded_columns_are_held_fixed_and_arrive_as_trained(
    applicants, agree, stored, search
):
    table = applicants.with_columns(town=pl.when(pl.col("code") > 9).then("town"))
    imputed = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder())
    encode = make_column_transformer(
        (OneHotEncoder(), ["code"]), (imputed, ["town"]), remainder=StandardScaler()
    )
    model = make_pipeline(encode, LogisticRegression())
    model = GridSearchCV(model, {"logisticregression__C": [1]}, cv=2) if search else model
    model.fit(table[ALL].to_pandas(), table["y"])
    frame = table.with_columns(pl.col("code").cast(stored), pl.col("town").cast(pl.Categorical))

    def oracle(rows):
        return model.predict(rows.astype({"code": int, "town": object}))

    agree(frame, model, oracle, ALL, discrete=["code"])


def test_a_pipeline_that_hands_categories_to_its_last_step(applicants, agree):
    scale = make_column_transformer(
        (StandardScaler(), ["a"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    training = applicants[ALL].to_pandas().astype({"code": "category", "town": "category"})
    for last in (LGBMClassifier(verbose=-1), HistGradientBoostingClassifier(max_iter=10)):
        model = make_pipeline(scale, last).fit(training, applicants["y"])

        def oracle(rows, model=model):
            return model.predict(rows.astype(training.dtypes))

        agree(applicants, model, oracle, ALL, discrete=["code"])


def test_a_pipeline_written_for_polars(applicants, agree):
    step = FunctionTransformer(lambda rows: rows.select(total=pl.col("a") + pl.col("b b")))
    model = make_pipeline(step, LogisticRegression()).fit(applicants[NUMBERS], applicants["y"])
    agree(applicants, model, lambda rows: model.predict(pl.from_pandas(rows)), NUMBERS)


@pytest.mark.parametrize(
    ("kind", "dtype"), [(KMeans, "f4"), (KMeans, "f8"), (GaussianMixture, "f8")]
)
def test_a_clusterers_score_is_its_label(applicants, agree, kind, dtype):
    model = kind(3, random_state=0).fit(applicants[NUMBERS].to_pandas().astype(dtype))

    def labels(rows):
        return model.predict(rows.astype(dtype))

    policy = pq.Policy(score.is_in([0, 2]), {"score": model})
    agree(applicants, policy, lambda rows: labels(rows) != 1, NUMBERS)
    agree(applicants, pq.Fitted(model, treat=1), lambda rows: labels(rows) == 1, NUMBERS)


@pytest.mark.parametrize("model", [LogisticRegression(), RandomForestClassifier(4, random_state=0)])
def test_text_labels_need_the_one_that_means_treat(applicants, agree, model):
    model.fit(applicants[NUMBERS], np.where(applicants["y"], "approve", "deny"))
    for unclear in (model, pq.Policy(score > 0.5, {"score": model})):
        with pytest.raises(pq.ModelError, match=r'Which one means "treat".*pq.Fitted'):
            applicants.lazy().qps.simulate(unclear, 0.1)
    with pytest.raises(pq.ModelError, match="no class 'yes'"):
        applicants.qps.simulate(pq.Fitted(model, treat="yes"), 0.1)
    told = pq.Fitted(model, treat="approve")
    agree(applicants, told, lambda rows: model.predict(rows) == "approve", NUMBERS)
    policy = pq.Policy(score, {"score": told})
    agree(applicants, policy, lambda rows: model.predict_proba(rows)[:, 0], NUMBERS, atol=1e-15)


def test_a_multiclass_models_score_is_its_label(applicants, agree):
    model = RandomForestClassifier(3, random_state=0).fit(applicants[NUMBERS], applicants["town"])
    with pytest.raises(pq.ModelError, match="multiclass") as caught:
        applicants.qps.simulate(model, 0.1)
    shown = str(caught.value).partition("treated: ")[2].rstrip(".")
    agree(applicants, eval(shown), lambda rows: model.predict(rows) == "west", NUMBERS)


def test_feature_elimination_around_a_booster(applicants, agree):
    names = ["b b", "a", "v"]
    model = RFE(LGBMClassifier(n_estimators=5, verbose=-1), n_features_to_select=2)
    model.fit(applicants[names].to_pandas(), applicants["y"])
    agree(applicants, model, model.predict, names)


class Untagged(BaseEstimator):
    def fit(self, x, y):
        self.inner_ = LogisticRegression().fit(x, y)
        self.classes_ = self.inner_.classes_
        return self

    def predict(self, x):
        return self.inner_.predict(x)

    def predict_proba(self, x):
        return self.inner_.predict_proba(x)


def test_a_classifier_without_the_tag_scores_by_its_probability(applicants, agree):
    model = Untagged().fit(applicants[NUMBERS].to_numpy(), applicants["y"])
    policy = pq.Policy(score > 0.8, {"score": pq.Fitted(model, inputs=NUMBERS)})
    agree(applicants, policy, lambda r: model.predict_proba(r.to_numpy())[:, 1] > 0.8, NUMBERS)


def trained(model, columns=NUMBERS, target="y", unnamed=False):
    def make(frame):
        return model.fit(frame[columns].to_numpy() if unnamed else frame[columns], frame[target])

    return make


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda _: LogisticRegression(), {}, "not fitted"),
        (lambda _: LogisticRegression, {}, "not fitted"),
        (lambda _: make_pipeline(StandardScaler(), LogisticRegression()), {}, "not fitted"),
        (trained(LinearRegression()), {}, r"regressor.*pq\.Policy\(pl\.col"),
        (trained(KMeans(2)), {}, r"clusters.*pq\.Policy\(pl\.col"),
        (lambda f: pq.Fitted(trained(KMeans(2))(f), treat=2), {}, "no class 2"),
        (trained(DBSCAN()), {}, "no predict method"),
        (trained(LogisticRegression(), unnamed=True), {}, "no feature names.*inputs="),
        (trained(LogisticRegression(), unnamed=True), {"inputs": ["a"]}, "takes 2 features"),
        (trained(LogisticRegression()), {"inputs": ["a", "v"]}, "inputs differs"),
        (trained(RandomForestClassifier(2), target=["y", "code"]), {}, "several outputs"),
        (
            lambda f: LogisticRegression().fit(pd.DataFrame({"bb": f["a"], "q": 0.0}), f["y"]),
            {},
            "lacks 'bb', 'q'.*Did you mean 'b b'",
        ),
        (
            lambda f: pq.Fitted(trained(LogisticRegression())(f), inputs=["a", "town"]),
            {},
            "'town' is stored as text",
        ),
        (
            lambda f: pq.Policy(score > 0, {"score": trained(LinearSVC())(f)}),
            {},
            "no probabilities.*decision_function",
        ),
        (
            lambda f: pq.Policy(
                score > 0, {"score": trained(LinearRegression(), target=ALL[:2])(f)}
            ),
            {},
            "several outputs",
        ),
        (lambda f: pq.Fitted(trained(LinearRegression())(f), treat=1), {}, "predicts numbers"),
    ],
)
def test_bad_models_are_named(applicants, make, options, message):
    model = make(applicants)
    with pytest.raises(pq.QPSError, match=message):
        applicants.qps.simulate(model, 0.1, **options)
