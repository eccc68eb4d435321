"""Random tables in random dialects, read whole and in blocks; and damaged files."""

import datetime
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from aemf.data.text import blocks, reading
from tests.support.forms import FORMS, saved
from tests.support.mutations import damaged, originals, outcome

COLUMNS = {"outputs": "y", "inputs": "u", "time": "t"}
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)
STAMPS = [None, "%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%H:%M:%S.%f"]
ODD_LINES = ["", "# pause", "{header}", "restarted", "{row}{glue}7{glue}7", "{row}x", "{blank}"]
ODD_LINES += ["{row}", "{other_mark}"]


@st.composite
def logs(draw, samples, odd_lines=0):
    """The file's bytes, and its y and u. Its sample time is 0.25."""
    count, rng = draw(samples), np.random.default_rng(draw(st.integers(0, 1000)))
    glue = draw(st.sampled_from([",", ";", "\t", "|", " ", ", ", "   "]))
    mark = "." if "," in glue else draw(st.sampled_from(".,"))
    number = draw(st.sampled_from(["{!r}", "{:.4f}", "{:.6e}", "{:+.2f}"]))
    stamp, quote = draw(st.sampled_from(STAMPS)), draw(st.sampled_from(["{}", '"{}"']))
    y = (rng.standard_normal(count) * 10.0 ** draw(st.integers(-30, 12))).tolist()
    start = datetime.datetime(2024, 12, 31, 23, 59, 30)
    times = [start + datetime.timedelta(seconds=k / 4) for k in range(count)]
    table = {
        "t": [
            t.strftime(stamp) if stamp else str(k / 4).replace(".", mark)
            for k, t in enumerate(times)
        ],
        "y": [number.format(value).replace(".", mark) for value in y],
        "u": [str(value) for value in rng.integers(-99, 99, count)],
        "other": [str(k) for k in range(count)],
    }
    order = draw(st.permutations(list(table)))
    header = glue.join(map(quote.format, order))
    lines = [glue.join(quote.format(table[name][k]) for name in order) for k in range(count)]
    for _ in range(draw(st.integers(0, odd_lines))):
        k = draw(st.integers(110, count - 210))
        cell, odd = table["y"][k], draw(st.sampled_from(ODD_LINES))
        row = lines[k]
        blank, other_mark = (
            row.replace(cell, new) for new in ("", "1.5" if mark == "," else "1,5")
        )
        lines.insert(
            k, odd.format(header=header, row=row, glue=glue, blank=blank, other_mark=other_mark)
        )
    top = draw(st.sampled_from([[], ["Rig 3"], ["# run 7", ""]]))
    end, bottom = draw(st.sampled_from(["\n", "\r\n", "\r"])), draw(st.sampled_from([[], ["End"]]))
    text = end.join([*top, header, *lines, *bottom, ""])
    data = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])))
    return data, [[float(cell.replace(",", ".")) for cell in table[name]] for name in "yu"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("logs") / "log.txt"


def in_blocks(path, **given):
    small_blocks = mock.patch.multiple(blocks, _BLOCK=2000, _SMALLEST=400)
    with mock.patch.object(reading, "_SMALL", 0), small_blocks:
        return outcome(path, **given)


@QUICK
@given(log=logs(st.integers(2, 40)))
def test_a_table_is_read_back_exactly(path, log):
    data, (y, u) = log
    path.write_bytes(data)
    assert outcome(path, **COLUMNS)[:4] == (0.25, [y], [u], None)


@QUICK
@given(log=logs(st.just(450), odd_lines=2), missing=st.sampled_from(["refuse", "bridge"]))
def test_blocks_give_the_same_results_notes_and_errors(path, log, missing):
    path.write_bytes(log[0])
    with mock.patch.object(reading, "_SMALL", np.inf):
        whole = outcome(path, **COLUMNS, missing=missing)
    assert in_blocks(path, **COLUMNS, missing=missing) == whole


@pytest.mark.parametrize("line", ["{},{},7", "{};{},5;7", " {}  {} 7", "12:{:02}:00.5\t{}\t7"])
def test_a_clean_body_goes_through_the_compiled_parser(path, line):
    glue, parsed = next(mark for mark in ";\t, " if mark in line), []
    lines = [line.format(k if ":" not in line else k // 10, k) for k in range(600)]
    path.write_text("\n".join([glue.join("tyu"), *lines, ""]))
    plain = blocks.BlockParser.parse

    def counted(parser, block):
        parsed.append(plain(parser, block))
        return parsed[-1]

    with mock.patch.object(blocks.BlockParser, "parse", counted):
        assert len(in_blocks(path, **COLUMNS)[1][0]) == 600
    assert parsed and all(columns is not None for columns in parsed)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_alike_in_blocks(name, tmp_path):
    path, (time, output, heat) = saved(
        name, np.c_[np.arange(451), np.arange(451) / 8, np.ones(451)], tmp_path
    )
    columns = {"outputs": [output], "inputs": [heat], "time": time}
    assert in_blocks(path, **columns) == outcome(path, **columns)


def test_damaged_files_give_a_record_or_a_clear_error(tmp_path, rng):
    kinds = set()
    for suffix, data, columns in originals(tmp_path) * 8:
        path = tmp_path / f"damaged{suffix}"
        path.write_bytes(damaged(data, rng))
        kinds.add(type(outcome(path, **columns)))
    assert kinds == {str, tuple}
