"""A program written against a release keeps working.

Each JSON file here was recorded on one release. The surface may grow beyond it, and never shrink.
A recorded result may be changed only where it was wrong.
"""

import json
from pathlib import Path

import pytest

from tests.released import programs, surface
from tests.released.record import plain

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
    """Equal, but that numbers may differ by rounding and mappings may have gained keys."""
    if isinstance(released, dict):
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
    return programs.instances()


@pytest.fixture(scope="module")
def calls():
    return surface.calls()


def test_the_first_release_is_recorded():
    assert "0.1.0" in RELEASES


@pytest.mark.parametrize("_, names", promised("names"))
def test_names(_, names):
    assert set(names) <= set(surface.public_objects())


@pytest.mark.parametrize("name, released", promised("calls"))
def test_arguments(calls, name, released):
    positional = [argument for argument in released if not argument.startswith("*")]
    assert calls[name][: len(positional)] == positional
    assert set(released) <= set(calls[name])
    added = set(calls[name]) - set(released)
    assert all("=" in argument for argument in added), "a new argument needs a default"


@pytest.mark.parametrize("name, released", promised("attributes"))
def test_attributes(instances, name, released):
    assert set(released) <= set(surface.attributes(instances[name]))


@pytest.mark.parametrize("command, released", promised("flags"))
def test_flags(command, released):
    assert set(released) <= set(surface.flags(*command.split()))


@pytest.mark.parametrize("name, released", promised("results"))
def test_programs_give_their_results(name, released, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_holds(plain(getattr(programs, name)()), released)
