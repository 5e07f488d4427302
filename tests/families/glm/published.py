"""The series behind the published fits. All but the earthquakes come with statsmodels."""

from pathlib import Path

import pandas as pd
from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as autoregression
from statsmodels.tsa.regime_switching.tests import test_markov_regression as regression

FEDERAL_FUNDS = pd.DataFrame({"rate": regression.fedfunds})
GNP = pd.DataFrame({"growth": autoregression.rgnp})
RETURNS = pd.DataFrame({"size": regression.areturns})
PRODUCTION = pd.read_csv(Path(autoregression.__file__).parent / "results/mar_filardo.csv")
PRODUCTION.loc[0, "dlip"] = None  # The covariate begins a month before the output.

# Of magnitude 7 or more in each year from 1900 to 2006, as Zucchini and MacDonald give them.
_COUNTS = """
    13 14  8 10 16 26 32 27 18 32 36 24 22 23 22 18 25 21 21 14  8 11 14 23 18 17 19 20 22 19
    13 26 13 14 22 24 21 22 26 21 23 24 27 41 31 27 35 26 28 36 39 21 17 22 17 19 15 34 10 15
    22 18 15 20 15 22 19 16 30 27 29 23 20 16 21 21 25 16 18 15 18 14 10 15  8 15  6 11  8  7
    18 16 13 12 13 20 15 16 12 18 15 16 13 15 16 11 11
"""
EARTHQUAKES = pd.DataFrame({"count": map(int, _COUNTS.split())})
