import io
import signal
import subprocess
import sys

import pytest

from polarsqps._utils import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("show", "stream", "patience", "drawn"),
    [
        (True, io.StringIO, 1e9, True),
        (False, Terminal, 0, False),
        (None, Terminal, 0, True),
        (None, Terminal, 1e9, False),
        (None, io.StringIO, 0, False),
    ],
)
def test_when_the_bar_is_drawn(study, rule, monkeypatch, show, stream, patience, drawn):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "PATIENCE", patience)
    study.qps.simulate(rule, [0.1, 0.2], progress=show)
    assert ("100%" in sys.stderr.getvalue()) == drawn


ENDLESS = """
import gc, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it otherwise
import numpy as np, polars as pl, polarsqps
def model(points):
    if not seen:
        seen.append(print("running", flush=True))
    return points["x"].to_numpy() > 0
seen = []
frame = pl.DataFrame({"x": np.linspace(-1, 1, 10**6)})
# Python discards an interrupt that lands in a finaliser, and loading a kernel runs many.
frame[::1000].qps.simulate(lambda points: points["x"].to_numpy() > 0, 0.1, inputs=["x"])
gc.collect()
frame%s.qps.simulate(model, 0.1, inputs=["x"], draws=10**7).lazy().collect()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("kind", ["", ".lazy()"])
def test_ctrl_c_ends_a_run_that_would_take_hours(kind):
    command = [sys.executable, "-c", ENDLESS % kind]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        try:
            assert process.stdout.readline() == "running\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
