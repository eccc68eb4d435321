"""How the studies of random experiments judge an estimate."""

import warnings

import numpy as np

import aemf

#: Words of the notes that tell a user not to rely on the numbers.
DOUBTS = ("not converge", "undetermined", "mend the fit", "fit is poor", "misleads")


def outcome_of(experiment, truth, doubts):
    """One of "right", "says so" and "wrong"; and the estimate or the refusal."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", aemf.AemfWarning)
            estimate = experiment.estimate()
    except aemf.AemfError as error:
        return "says so", error
    values, stderr = np.transpose(list(estimate.parameters.values()))
    near = np.abs(values - list(truth.values())) < 4 * stderr
    if estimate.converged and near.all() and (stderr < 1.5 * experiment.bound()).all():
        return "right", estimate
    says_so = any(doubt in " ".join(estimate.notes) for doubt in doubts)
    return "says so" if says_so else "wrong", estimate
