"""Input design: beside the published way, as the period grows, and beside the usual signals."""

import aemf
from benchmarks.common import DT, megabytes, seconds, table


def main():
    cart, limit = aemf.examples.pendulum_cart(), aemf.EnergyLimit(40)
    paper = aemf.FaultEstimator(cart, dt=DT, method="polynomial", poles=[-10, -20, -30])
    designer = aemf.InputDesigner(paper, period=40)
    jobs = {
        "design and certificate": lambda: designer.design(limit).value,
        "Algorithm 1": lambda: designer.design(limit, method="subgradient").value,
        "full relaxation (20), by SCS": lambda: designer.relaxation_bound(limit, full=True),
    }
    rows = [[name, f"{job():.5f}", seconds(job, 2)] for name, job in jobs.items()]
    table("The paper's problem at period 40", ["", "value", "s"], rows)
    ratio = (rows[1][2] + rows[2][2]) / rows[0][2]
    print(f"\nThe design is {ratio:.0f} times as fast as the other two together.")

    estimator, rows = aemf.FaultEstimator(cart, dt=DT), []
    for period in (40, 400, 4000, 40_000):

        def design(period=period):
            return aemf.InputDesigner(estimator, period=period).design(aemf.EnergyLimit(period))

        cost = [seconds(design), megabytes(design)]
        growth = [now / before for now, before in zip(cost, rows[-1][2:4])] if rows else ["", ""]
        rows.append([f"{period:,}", f"{100 * design().gap:.3f}", *cost, *growth])
    table("Growth with the period", ["period", "gap %", "s", "MB", "× time", "× memory"], rows)

    designer, rows = aemf.InputDesigner(estimator, period=200), []
    for name, limit in (("energy 200", aemf.EnergyLimit(200)), ("±1", aemf.AmplitudeLimit(-1, 1))):
        best, *others = designer.compare(limit).designs.values()
        gains = [best.value / o.value if o.value > 1e-9 * best.value else "∞" for o in others]
        rows.append([name, best.value, f"{100 * best.gap:.1f}", *gains])
    header = ["limit", "value", "gap %", "× sine", "× multisine", "× chirp", "× binary"]
    table("Information gained over each baseline, at period 200", header, rows)
