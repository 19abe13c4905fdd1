"""Mortality in Italy and Switzerland: the study of Zhu, Li and Lock, as a series in time.

    python examples/mortality.py FOLDER [--out mortality]

Needs the extra `plot`. docs/tutorials/mortality.md shows the output.
"""

import argparse
import os
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("data", type=Path, help="the folder of ITA.Deaths_1x1.txt and the other three tables")
parser.add_argument("--out", type=Path, default=Path("mortality"), help="a new folder for the results")
arguments = parser.parse_args()
if arguments.out.exists():
    parser.error(f"{arguments.out} exists: choose another --out")
if not arguments.data.exists():
    parser.error(f"there is no {arguments.data}")
data = arguments.data.resolve()
arguments.out.mkdir(parents=True)
os.chdir(arguments.out)

# %% [markdown]
# # Mortality: what two countries share
#
# Zhu, Li and Lock introduced the method with the death rates of Italy and Switzerland. The samples are
# years, the features are ages, and each country is a source. Both countries lived through the influenza of
# 1918, but only Italy fought in the two world wars. This tutorial shows that the fit tells these apart.
#
# The data are from the Human Mortality Database (www.mortality.org), of the Max Planck Institute for
# Demographic Research, the University of California, Berkeley, and the French Institute for Demographic
# Studies. [Get its four tables](../../examples/README.md#the-data), and run `pip install ".[plot]"` in the
# clone. Then run [`examples/mortality.py`](../../examples/mortality.py), or start Python with the name of
# their folder and follow along:
#
# ```python
# data = "hmd"
# ```
#
# ## Read and fit
#
# Deaths are counted out of the people at risk, so the family is binomial, and the exposures are its
# *trials*. The database's files are read as they come. Like the paper, we keep the ages up to 90, since few
# people reach the higher ones. `along` tells the fit which years are neighbours.

# %%
import pandas as pd

import gipca_dask as gd

sources = {
    country: gd.Source(
        f"{data}/{code}.Deaths_1x1.txt",
        "binomial",
        trials=f"{data}/{code}.Exposures_1x1.txt",
        keep_features=[str(age) for age in range(91)],
    )
    for country, code in {"italy": "ITA", "switzerland": "CHE"}.items()
}
years = pd.Series({str(year): year for year in range(1872, 2030)}, name="year")
model = gd.fit(sources, along=years)
print(model)

# %% [markdown]
# Nearly all the variation is *joint*: both countries show it. Italy also has many *individual* components,
# which "own rank" counts. With millions of people at risk, even a tiny pattern stands above chance.
#
# ## Follow the components through time
#
# Each year has a *score* on each component. The plot labels the years that leave the trend most sharply.

# %%
components = ["joint_1", "joint_2", "italy_individual_1"]
model.plot.scores_along(components=components).savefig("scores_by_year.png")
print(model.smoothness.sel(component=components).to_pandas().round(2))

# %% [markdown]
# The first joint component is the long fall in mortality. The first two jump in 1918, the year of
# the influenza. The two wars are in Italy's own first component. `smoothness` is the share of a
# component that the neighbouring years predict: nearly all of the long fall, and less of the wars.
#
# ## See which ages they concern
#
# A component's *loadings* say how much each age moves with its score, here in the log odds of dying.

# %%
model.plot.loadings("italy", "joint_1", top=None).savefig("the_long_fall_by_age.png")
model.plot.loadings("italy", "italy_individual_1", top=None).savefig("the_wars_by_age.png")

# %% [markdown]
# The horizontal axis is the age. The long fall helped children most, and the wars killed young adults.
#
# ## Impute the missing years
#
# The Swiss records begin in 1876, four years after Italy's. The model estimates the Swiss death rates of
# those years from the Italian ones.

# %%
rates = model.impute("switzerland").to_pandas().rename_axis(index="year", columns="age")
print(rates.loc["1872":"1877", ["0", "20", "40", "60", "80"]].round(4))
gd.write_report(model, "report.html")

# %% [markdown]
# The first four rows are imputed, and the last two are observed. They draw on Italy's rates of the same year,
# and on the Swiss rates of the years that follow.
#
# The paper itself used one joint component, one for Italy, and maximum likelihood. To fit that model, call
# `gd.fit(sources, 1, {"italy": 1, "switzerland": 0}, shrinkage=False)`. Its data ended in 2014.
