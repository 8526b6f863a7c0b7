import polars as pl
import pytest
import torch
from torch import nn

import polarsqps as pq

NUMBERS = ["a", "b b"]
score = pl.col("score")


def network(outputs, *last):
    torch.manual_seed(0)
    layers = [nn.Linear(2, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, outputs, False)]
    return nn.Sequential(*layers, *last).double()


def evaluated(module):
    def call(rows):
        with torch.no_grad():
            answers = module.eval()(torch.tensor(rows.to_numpy())).numpy()
        module.train()
        return answers

    return call


def test_a_module_runs_in_eval_mode_without_gradients_and_is_left_as_it_was(applicants, agree):
    module, seen = network(1), set()
    module.register_forward_hook(lambda m, *_: seen.add((m.training, torch.is_grad_enabled())))
    policy = pq.Policy(score > 0, {"score": pq.Fitted(module, inputs=NUMBERS)})
    agree(applicants, policy, lambda rows: evaluated(module)(rows) > 0, NUMBERS)
    module[1].eval()
    applicants.qps.simulate(policy, 0.1, draws=3)
    assert seen == {(False, False)}
    assert [layer.training for layer in module] == [True, False, True, True]


def test_one_output_alone_is_a_probability_and_says_so(applicants, agree):
    module = network(1, nn.Sigmoid())
    with pytest.warns(pq.QPSWarning, match=r"read as the probability.*pq\.Policy"):
        agree(applicants, pq.Fitted(module, inputs=NUMBERS), evaluated(module), NUMBERS, atol=1e-12)
    with pytest.raises(pq.ModelError, match=r"outside \[0, 1\].*pq\.Policy"):
        applicants.qps.simulate(network(1).float(), 0.1, inputs=NUMBERS)


@pytest.mark.parametrize("last", [nn.Identity(), nn.Softmax(1), nn.LogSoftmax(1)])
def test_two_outputs_are_two_classes(applicants, agree, last):
    model, chances = (
        pq.Fitted(network(2, last), inputs=NUMBERS),
        evaluated(network(2, nn.Softmax(1))),
    )
    agree(applicants, model, lambda rows: chances(rows).argmax(axis=1), NUMBERS)
    policy = pq.Policy(score, {"score": model})
    agree(applicants, policy, lambda rows: chances(rows)[:, 1], NUMBERS, atol=1e-12)


@pytest.mark.parametrize(
    ("module", "inputs", "message"),
    [
        (network(3), NUMBERS, r"multiclass.*pq\.Policy"),
        (network(2), None, "no feature names"),
        (network(2), ["a"], "takes 2 features"),
        (nn.LazyLinear(1), NUMBERS, "not fitted"),
        (nn.LSTM(2, 2), NUMBERS, "one tensor"),
    ],
)
def test_bad_modules_are_named(applicants, module, inputs, message):
    with pytest.raises(pq.ModelError, match=message):
        applicants.qps.simulate(module, 0.1, inputs=inputs)


class Logarithmic(nn.Module):
    def forward(self, x):
        return (torch.log(x) @ torch.tensor([[-1.0, 1], [1, -1]], dtype=x.dtype)).softmax(1)


def test_probabilities_are_recognised_where_the_network_is_defined(applicants, agree):
    frame = applicants.with_columns(pl.col(NUMBERS) + 5)
    policy = pq.Policy(score, {"score": pq.Fitted(Logarithmic(), inputs=NUMBERS, treat=0)})
    agree(frame, policy, lambda rows: evaluated(Logarithmic())(rows)[:, 0], NUMBERS, atol=1e-6)
    with pytest.raises(pq.ModelError, match="NaN at every row"):
        frame.with_columns(-pl.col("a")).qps.simulate(policy, 0.1)


def exported(module, free=True):
    shapes = ({0: torch.export.Dim("rows")},) if free else None
    return torch.export.export(module, (torch.ones(3, 2).double(),), dynamic_shapes=shapes)


@pytest.mark.parametrize(
    "convert",
    [exported, lambda m: exported(m).module(), lambda m: torch.jit.freeze(torch.jit.script(m))],
)
def test_exported_and_frozen_modules(applicants, agree, convert):
    policy = pq.Policy(score, {"score": pq.Fitted(convert(network(2).eval()), inputs=NUMBERS)})
    chances = evaluated(network(2, nn.Softmax(1)))
    agree(applicants, policy, lambda rows: chances(rows)[:, 1], NUMBERS, atol=1e-12)


def test_training_mode_is_found_when_the_operators_cannot_be_read(applicants, monkeypatch):
    model = exported(network(2).eval())
    before = applicants.qps.simulate(model, 0.1, inputs=NUMBERS)
    monkeypatch.setattr("polarsqps.models.adapters.torch.adapter._named_arguments", lambda _: {})
    assert applicants.qps.simulate(model, 0.1, inputs=NUMBERS).equals(before)
    with pytest.raises(pq.ModelError, match="training mode"):
        applicants.qps.simulate(exported(network(2)), 0.1, inputs=NUMBERS)


def test_an_export_that_fixed_the_mode_or_the_rows_is_refused(applicants):
    with pytest.raises(pq.ModelError, match="training mode"):
        applicants.qps.simulate(exported(network(2)), 0.1, inputs=NUMBERS)
    with pytest.raises(pq.ModelError, match="exactly 3 rows"):
        applicants.qps.simulate(exported(network(2).eval(), free=False), 0.1, inputs=NUMBERS)
