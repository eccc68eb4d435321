"""The names that ``import aemf`` gives."""

from aemf import examples
from aemf.active.runner import ActiveTest
from aemf.base.errors import AemfError, AemfWarning, IdentifiabilityError
from aemf.baseline.baseline import Baseline
from aemf.data.logs import read_log
from aemf.data.outliers import Outlier
from aemf.data.record import Record
from aemf.design.designer import InputDesigner
from aemf.design.limits import (
    AmplitudeLimit,
    BandLimit,
    EnergyLimit,
    OutputLimit,
    SlewLimit,
    TotalEnergyLimit,
    ZeroMean,
)
from aemf.design.results import Comparison, InputDesign
from aemf.design.sensors import SensorRanking, rank_sensors
from aemf.estimator import FaultEstimator
from aemf.export.folder import export_c
from aemf.fit.causes.isolability import Isolability
from aemf.fit.causes.ranking import Explanation, Ranking
from aemf.fit.change import Change
from aemf.fit.estimate import Estimate
from aemf.fit.profile import Profile
from aemf.fit.verdict import Diagnosis
from aemf.generators.public import RegressorGenerator, ResidualGenerator
from aemf.history.history import History
from aemf.history.trend import Forecast, Trend
from aemf.models.equations import Fault, actuator_gain, matrix_entry, sensor_gain
from aemf.models.identifiability import Identifiability
from aemf.models.noise import Drift
from aemf.models.nonlinear_system import NonlinearSystem
from aemf.models.system import DAESystem
from aemf.monitor.alarms import Alarm
from aemf.monitor.bounds import Bounds
from aemf.monitor.stream import Stream, Update, Updates
from aemf.monitor.track import Track
from aemf.numerics.polynomial import PolynomialMatrix
from aemf.pipeline import Pipeline
from aemf.report import write_report
from aemf.study import Study, monte_carlo

__all__ = [
    "ActiveTest",
    "AemfError",
    "AemfWarning",
    "Alarm",
    "AmplitudeLimit",
    "BandLimit",
    "Baseline",
    "Bounds",
    "Change",
    "Comparison",
    "DAESystem",
    "Diagnosis",
    "Drift",
    "EnergyLimit",
    "Estimate",
    "Explanation",
    "Fault",
    "FaultEstimator",
    "Forecast",
    "History",
    "Identifiability",
    "IdentifiabilityError",
    "InputDesign",
    "InputDesigner",
    "Isolability",
    "NonlinearSystem",
    "Outlier",
    "OutputLimit",
    "Pipeline",
    "PolynomialMatrix",
    "Profile",
    "Ranking",
    "Record",
    "RegressorGenerator",
    "ResidualGenerator",
    "SensorRanking",
    "SlewLimit",
    "Stream",
    "Study",
    "TotalEnergyLimit",
    "Track",
    "Trend",
    "Update",
    "Updates",
    "ZeroMean",
    "actuator_gain",
    "examples",
    "export_c",
    "matrix_entry",
    "monte_carlo",
    "rank_sensors",
    "read_log",
    "sensor_gain",
    "write_report",
]
