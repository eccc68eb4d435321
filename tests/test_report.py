import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

import aemf
from tests.support import rigs
from tests.support.nonlinear import swing_model, swing_record

HOSTILE = ["<script>alert(1)</script>", '$x_{$ & "温度"']


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.links = [], "", []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"

    def words_in_figures(self):
        images = [base64.b64decode(link.split(",")[1]) for link in self.links if "svg" in link[:20]]
        assert len(images) == 3 + ("Causes" in self.text.split("\n"))
        return {text for image in images for text in ElementTree.fromstring(image).itertext()}


@pytest.fixture
def report(tmp_path):
    def write(estimate, **options):
        aemf.write_report(estimate, tmp_path / "page.html", **options)
        return Page(tmp_path / "page.html")

    return write


def test_names_stay_text_and_nothing_is_loaded(report, rng, recwarn):
    plant = control.ss(-1, 1, 1, 0, inputs="<b>u", outputs=HOSTILE[1])
    faults = dict(zip(HOSTILE, [aemf.actuator_gain(plant, 0), aemf.matrix_entry(plant, "A", 0, 0)]))
    system = aemf.DAESystem.from_state_space(plant, faults, noise_std=0.01)
    record = system.simulate(rigs.binary(rng, 500, 5, 20), dt=0.1, faults=[-0.2, 0], rng=rng)
    estimate = aemf.FaultEstimator(system, dt=0.1).estimate(record)
    with plt.rc_context({"text.usetex": True}):
        page = report(estimate, title="</title><i>")
    assert not {"script", "b", "i"} & set(page.tags) and not plt.get_fignums() and not recwarn
    assert all(link.startswith("data:") for link in page.links) and "url(" not in page.text
    assert all(text in page.text for text in [*HOSTILE, "</title><i>", estimate.diagnose().verdict])
    assert {*HOSTILE, "measured", "fitted model"} <= page.words_in_figures()


def test_it_says_what_was_used(report, rng, tmp_path):
    model = rigs.lag_model()
    u = rigs.binary(rng, 500, 5, 20)
    monday, log = (model.simulate(u, dt=0.1, faults={"K": 0.1}, rng=rng) for _ in range(2))
    monday.to_pandas().to_csv(tmp_path / "monday.csv")
    read = aemf.read_log(tmp_path / "monday.csv", outputs=[1], inputs=[2], time="time")
    estimate = aemf.FaultEstimator(model, dt=0.1).estimate([read.relative_to(outputs="first"), log])
    text = report(estimate, tolerance={"K": 0.2, "tau": 0.3}, false_alarm_rate=0.05).text
    assert "No change beyond the tolerance" in text and "K 20 %, tau 30 %" in text
    assert re.search(r"monday.csv\s+500\s+0.1 s\s+the outputs' first sample\s+record 1", text)
    assert re.search(r"false-alarm rate\s+5 %", text) and f"aemf {aemf.__version__}" in text


@pytest.mark.slow
def test_a_nonlinear_plant_and_a_long_log(report, rng, tmp_path):
    record = swing_record(0, 300, (0.2, 0, 0))
    estimate = aemf.FaultEstimator(swing_model(), dt=record.dt).estimate(record)
    assert "A change is detected in 'G'" in report(estimate).text
    model = rigs.lag_model()
    log = model.simulate(np.sign(rng.standard_normal(100_000)), dt=0.1, rng=rng)
    report(aemf.FaultEstimator(model, dt=0.1).estimate(log))
    assert (tmp_path / "page.html").stat().st_size < 1e6


def test_a_mistake_leaves_the_old_page(estimator, log, rng, tmp_path):
    path, estimate = tmp_path / "page.html", estimator.estimate(log(400, rng=rng))
    path.write_text("old")
    with pytest.raises(aemf.AemfError, match="tolerance"):
        aemf.write_report(estimate, path, tolerance=-1)
    with pytest.raises(aemf.AemfError, match="FaultEstimator.estimate"):
        aemf.write_report(estimate.diagnose(), path)
    assert path.read_text() == "old"
