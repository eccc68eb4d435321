"""One log (time, T1, Q1), saved in the forms that rigs and spreadsheets use."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.io import savemat

START = datetime.datetime(2024, 3, 4, 23, 55)
HEADER = ("Time", "T1", "Q1")


class Form(NamedTuple):
    write: object  # (path, rows) -> None
    suffix: str = ".csv"
    columns: tuple = HEADER


def text(line, top=HEADER, end="\n", encoding="utf-8", bottom="", columns=HEADER, glue=","):
    def write(path, rows):
        lines = [top if isinstance(top, str) else glue.join(top)] * bool(top)
        lines += [line(*row) for row in rows.tolist()]
        path.write_bytes(("\n".join(lines) + bottom + "\n").replace("\n", end).encode(encoding))

    return Form(write, columns=columns)


def joined(glue=",", decimal=".", time=repr, **more):
    def line(t, y, u):
        return glue.join([time(t), repr(y), repr(u)]).replace(".", decimal)

    return text(line, glue=glue, **more)


def dated(form):
    return joined(";", time=lambda t: (START + datetime.timedelta(seconds=t)).strftime(form))


def frame(rows, dates=False):
    table = pd.DataFrame(rows, columns=HEADER)
    return (
        table.assign(Time=START + pd.to_timedelta(table.Time, "s").dt.round("ms"))
        if dates
        else table
    )


def workbook(path, rows):
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"about": ["a heater"]}).to_excel(book, sheet_name="notes")
        frame(rows, dates=True).to_excel(book, sheet_name="log", startrow=2, startcol=1)


def aligned(form):
    names = ("Elapsed time", "Sensor 1 temp", "Heater power")
    return text(form.format, top=form.format(*names), columns=names)


FORMS = {
    "semicolons": joined(";"),
    "tabs": joined("\t", end="\r\n"),
    "spaces": joined(" ", end="\r"),
    "padded": joined(" , ", top=' time , t1 ,"Q1 "'),
    "quoted": text('"{}","{}","{}"'.format),
    "right-aligned": aligned("{:>14} {:>13} {:>12}"),
    "left-aligned": aligned("{:<12} {:<13} {:<12}"),
    "decimal commas": joined(";", ","),
    "quoted decimal commas": text(lambda *row: ",".join(f'"{x}"'.replace(".", ",") for x in row)),
    "aligned decimal commas": joined("   ", ","),
    "utf-8 mark": joined(encoding="utf-8-sig"),
    "utf-16": joined("\t", encoding="utf-16"),
    "utf-16 without mark": joined(encoding="utf-16-be"),
    "cp1252": joined(top="Time (s),T1 (°C),Q1 [%]", encoding="cp1252"),
    "cp1251": joined(
        top=("Время", "Темп", "Ток"), encoding="cp1251", columns=("Время", "Темп", "Ток")
    ),
    "titles": joined(
        top="sep=,\nRig 3, run 7\nSample time,1\n\n# Time, T1, Q1 follow\nTime,T1,Q1\ns,°C,%\n,,"
    ),
    "comments": text("{},{},{}\n\n% ok".format, top="# Time,T1,Q1", bottom="\nEnd of log"),
    "notes": text('{},{},{},"one, two\nthree"'.format, top=(*HEADER, "Note")),
    "totals": joined(bottom="\nTotal,1,2"),
    "no header": joined(top="", columns=(0, 1, 2)),
    "by position": joined(columns=(0, 1, 2)),
    "matlab": text("  {} {} {};".format, top="% Time T1 Q1\ndata = [", bottom="\n];"),
    "matlab, continued": text(
        "{}, {}, ...\n {}".format, top="x = [ ...", bottom="]", columns=(0, 1, 2)
    ),
    "matlab, bare": text("{} {} {};".format, top="Time T1 Q1"),
    "padding tabs": text(
        lambda t, y, u: f"{t}\t" + "\t" * (t % 2 < 1) + f"{y}\t{u}", top="Time\t\tT1\tQ1"
    ),
    "matlab rows": text("[{}, {}, {}];".format),
    "milliseconds": joined(
        time=lambda t: str(round(1000 * t)), top="time_ms,T1,Q1", columns=("time_ms", "T1", "Q1")
    ),
    "a row of units": joined(time=lambda t: str(round(1000 * t)), top="Time,T1,Q1\n[ms],[C],[%]"),
    "epoch": joined(time=lambda t: f"{1.7e9 + t:.2f}"),
    "epoch ms": joined(time=lambda t: f"{1.7e12 + 1000 * t:.0f}"),
    "iso": dated("%Y-%m-%dT%H:%M:%S.%f+01:00"),
    "day first": dated("%d.%m.%Y %H:%M:%S,%f"),
    "month first": dated("%m/%d/%Y %I:%M:%S.%f %p"),
    "month names": dated("%d-%b-%Y %H:%M:%S.%f"),
    "dates in words": joined(
        "\t",
        time=lambda t: (START + datetime.timedelta(seconds=t)).strftime("%d %B %Y %H:%M:%S.%f"),
    ),
    "time of day": dated("%H:%M:%S.%f"),
    "xlsx": Form(workbook, ".xlsx"),
    "mat": Form(lambda path, rows: savemat(path, dict(zip(HEADER, rows.T))), ".mat"),
    "mat struct": Form(
        lambda path, rows: savemat(path, {"log": dict(zip(HEADER, rows.T))}), ".mat"
    ),
    "mat matrix": Form(lambda path, rows: savemat(path, {"log": rows}), ".mat", (0, 1, 2)),
    "npz": Form(lambda path, rows: np.savez(path, **dict(zip(HEADER, rows.T))), ".npz"),
}


def saved(name, rows, folder):
    """The path of the log in this form, and its columns: time, output, input."""
    form = FORMS[name]
    path = folder / f"log{form.suffix}"
    form.write(path, rows)
    return path, form.columns
