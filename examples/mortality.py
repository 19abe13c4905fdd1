"""The mortality study of Zhu, Li and Lock: Italy and Switzerland, years as samples and ages as features.

    python examples/mortality.py FOLDER [--out mortality]

Get the data from the Human Mortality Database, www.mortality.org (free, after registration): the period
tables "Deaths 1x1" and "Exposure-to-risk 1x1" of both countries. Put them in FOLDER as ITA.Deaths_1x1.txt,
ITA.Exposures_1x1.txt, CHE.Deaths_1x1.txt and CHE.Exposures_1x1.txt. Years × ages tables named
italy_deaths.csv, italy_exposures.csv, switzerland_deaths.csv and so on (gzipped too) serve as well.

Needs the extra `plot`.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gipca_dask as gd

COUNTRY_CODES = {"italy": "ITA", "switzerland": "CHE"}
LAST_YEAR, OLDEST_AGE = 2014, 90
PERIODS = {"First World War": (1914, 1917), "1918 influenza": (1918, 1918), "Second World War": (1939, 1945)}


def read_table(folder, country, quantity):
    """Years × ages of "deaths" or "exposures", for both sexes together."""
    original = folder / f"{COUNTRY_CODES[country]}.{quantity.title()}_1x1.txt"
    tables = sorted(folder.glob(f"{country}_{quantity}.csv*"))
    if tables:
        table = pd.read_csv(tables[0], index_col=0)
    elif original.is_file():
        rows = pd.read_csv(original, sep=r"\s+", skiprows=2, na_values=".", dtype={"Age": str})
        table = rows.pivot(index="Year", columns="Age", values="Total")
    else:
        raise SystemExit(f"{folder} has neither {original.name} nor {country}_{quantity}.csv. See --help.")
    table.columns = table.columns.str.extract(r"(\d+)", expand=False).astype(int)  # the last age is "110+"
    return table.sort_index(axis=1).loc[:LAST_YEAR, :OLDEST_AGE]


def periods_of(years):
    periods = pd.Series("other years", index=years, name="period")
    for name, (first, last) in PERIODS.items():
        periods[(years >= first) & (years <= last)] = name
    return periods


def draw_rates(rates):
    """The data: one curve per year, and the same as a heat map."""
    figure = Figure(figsize=(10, 7), layout="constrained")
    columns = figure.subplots(2, len(rates), sharex=True, sharey="row").T
    for (curves, heat), (country, table) in zip(columns, rates.items(), strict=True):
        logs = np.log10(table.clip(lower=1e-5))
        curves.plot(logs.columns, logs.T, color="#0072B2", alpha=0.15, linewidth=0.8)
        curves.plot(logs.columns, logs.loc[1918], color="#D55E00", label="1918")
        curves.set(title=country.title(), ylabel="death rate, log10")
        curves.legend(frameon=False)
        mesh = heat.pcolormesh(logs.columns, logs.index, logs, vmin=-4.5, vmax=-0.5)
        heat.set(xlabel="age", ylabel="year")
    figure.colorbar(mesh, ax=columns[:, 1], label="death rate, log10")
    return figure


def draw_loadings(model):
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    wanted = [("italy", "joint 1"), ("switzerland", "joint 1"), ("italy", "individual 1")]
    for part, (country, component) in zip(figure.subfigures(1, 3), wanted, strict=True):
        model.plot.loadings(country, component, top=None, figure=part).axes[0].set_xlabel("age")
    return figure


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="the folder of the tables")
    parser.add_argument("--out", type=Path, default=Path("mortality"), help="a new folder for the results")
    arguments = parser.parse_args()
    out = arguments.out
    if out.exists():
        parser.error(f"{out} exists: choose another --out")

    deaths = {country: read_table(arguments.folder, country, "deaths") for country in COUNTRY_CODES}
    exposures = {country: read_table(arguments.folder, country, "exposures") for country in COUNTRY_CODES}
    sources = {name: gd.Source(deaths[name], family="binomial", trials=exposures[name]) for name in deaths}
    # The paper's ranks and its estimator.
    model = gd.fit(sources, joint_rank=1, individual_ranks={"italy": 1, "switzerland": 0}, shrinkage=False)
    print(model)

    imputed = model.impute("switzerland").to_pandas().drop(deaths["switzerland"].index)
    print("\nSwiss death rates before the records begin, imputed from Italy's:")
    print(imputed[[0, 20, 40, 60, 80]].rename_axis(index="year", columns="age").round(4))

    out.mkdir(parents=True)
    periods = periods_of(model.joint_scores.get_index("sample"))
    draw_rates({name: deaths[name] / exposures[name] for name in deaths}).savefig(out / "rates.png")
    scores = model.plot.scores_along(color=periods)
    scores.axes[-1].set_xlabel("year")
    scores.savefig(out / "scores.png")
    draw_loadings(model).savefig(out / "loadings.png")
    model.plot.imputed("switzerland").savefig(out / "imputed.png")
    gd.write_report(model, out / "report.html", metadata=periods.to_frame())
    print(f"\nThe figures and report.html are in {out}")


if __name__ == "__main__":
    main()
