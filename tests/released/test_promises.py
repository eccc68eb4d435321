"""A program written against a release keeps working.

Each JSON file here was recorded on one release. The surface may grow beyond it, and never shrink.
A recorded result may be changed only where it was wrong.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released import record, surface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))
}
#: Iterations may stop a few digits apart between versions of NumPy and SciPy.
RELATIVE, ABSOLUTE = 1e-3, 1e-12


def promised(section):
    return [
        pytest.param(name, value, id=f"{version} {name}")
        for version, release in RELEASES.items()
        for name, value in release[section].items()
    ]


def assert_holds(found, released, where="result"):
    """Equal, but that numbers may differ by rounding and mappings may have gained keys.

    What `programs_0_2.about` gives may differ by as much as it says.
    """
    if isinstance(released, dict) and released.keys() == {"about", "within"}:
        distances = np.abs(np.subtract(found["about"], released["about"]))
        assert (distances <= released["within"]).all(), f"{where}: {found} is not {released}"
    elif isinstance(released, dict):
        for key, value in released.items():
            assert key in found, f"{where} lost {key!r}"
            assert_holds(found[key], value, f"{where}[{key!r}]")
    elif isinstance(released, list):
        assert len(found) == len(released), where
        for i, value in enumerate(released):
            assert_holds(found[i], value, f"{where}[{i}]")
    elif isinstance(released, float):
        assert found == pytest.approx(released, rel=RELATIVE, abs=ABSOLUTE), where
    else:
        assert found == released, where


@pytest.fixture(scope="module")
def instances():
    return record.instances()


@pytest.fixture(scope="module")
def calls():
    return surface.calls()


def test_both_releases_are_recorded():
    assert {"0.1.0", "0.2.0"} <= set(RELEASES)


@pytest.mark.parametrize("_, names", promised("names"))
def test_names(_, names):
    assert set(names) <= set(surface.public_objects())


def assert_accepts(present, released):
    """Every call that the released arguments allowed, with the same meaning."""
    required = {argument for argument in released if "=" not in argument}
    # An argument that was required may have gained a default.
    present = [x.split("=")[0] if x.split("=")[0] in required else x for x in present]
    positional = [argument for argument in released if not argument.startswith("*")]
    assert present[: len(positional)] == positional
    assert set(released) <= set(present)
    assert all("=" in x for x in set(present) - set(released)), "a new argument needs a default"


@pytest.mark.parametrize("name, released", promised("calls"))
def test_arguments(calls, name, released):
    assert_accepts(calls[name], released)


@pytest.mark.parametrize(
    "present",
    [["a", "b=1", "c"], ["a", "b=1", "_c"], ["b=1", "a"], ["a", "b=2"], ["a", "b"], ["a"]],
)
def test_the_guard_sees_a_break(present):
    assert_accepts(["a=0", "b=1", "c=2"], ["a", "b=1"])
    with pytest.raises(AssertionError):
        assert_accepts(present, ["a", "b=1"])


@pytest.mark.parametrize("name, released", promised("attributes"))
def test_attributes(instances, name, released):
    assert set(released) <= set(surface.attributes(instances[name]))


@pytest.mark.parametrize("command, released", promised("flags"))
def test_flags(command, released):
    assert set(released) <= set(surface.flags(*command.split()))


def results_by_program():
    """A later release repeats the programs of the earlier ones, which need to run only once."""
    results_of = {}
    for case in promised("results"):
        results_of.setdefault(case.values[0], []).append(case.values[1])
    return [pytest.param(name, results, id=name) for name, results in results_of.items()]


@pytest.mark.slow
@pytest.mark.parametrize("name, releases", results_by_program())
def test_programs_give_their_results(name, releases, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = record.plain(record.PROGRAMS[name]())
    for released in releases:
        assert_holds(found, released)
