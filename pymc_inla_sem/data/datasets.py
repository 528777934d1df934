"""The data sets that come with the package."""

from importlib.resources import files

import pandas as pd

from pymc_inla_sem.errors import require_choice

_FILES = {
    "political_democracy": "political_democracy.csv",
    "holzinger": "holzinger.csv",
    "holzinger_swineford": "holzinger.csv",
}


def load_dataset(name: str) -> pd.DataFrame:
    """Load a bundled data set.

    Parameters
    ----------
    name : {"political_democracy", "holzinger"}
        `"political_democracy"`: 75 developing countries, from Bollen (1989), *Structural Equations with
        Latent Variables*. `y1` to `y4` rate democracy in 1960, `y5` to `y8` repeat them for 1965, and `x1`
        to `x3` measure industrialisation in 1960.

        `"holzinger"` (also `"holzinger_swineford"`): 301 pupils of two schools, from Holzinger and Swineford
        (1939), *A Study in Factor Analysis*. `x1` to `x3` are visual tests, `x4` to `x6` verbal tests and `x7`
        to `x9` speed tests, beside `id`, `sex`, `ageyr`, `agemo`, `school` and `grade`.

    Returns
    -------
    pandas.DataFrame
        A fresh copy of the data, with the column names and scaling that Yves Rosseel gave them in lavaan.
    """
    require_choice("The data set", name, _FILES)
    with files("pymc_inla_sem.data").joinpath(_FILES[name]).open(encoding="utf-8") as file:
        return pd.read_csv(file)
