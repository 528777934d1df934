import matplotlib as mpl
import pymc as pm
import pytest
from hypothesis import HealthCheck, settings

import pymc_inla_sem as isem

import support

mpl.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def holzinger():
    return isem.load_dataset("holzinger")


@pytest.fixture(scope="session")
def cfa_model():
    return isem.cfa(support.THREE_FACTORS, isem.load_dataset("holzinger"))


@pytest.fixture(scope="session")
def cfa_fit(cfa_model):
    return support.fit(cfa_model)


@pytest.fixture(scope="session")
def cfa_nuts(cfa_model):
    return pm.sample(1500, chains=2, model=cfa_model, nuts_sampler="nutpie", random_seed=1, quiet=True)
