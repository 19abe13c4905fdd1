"""Make the README's picture from simulated data, with the package's own plots.

    python examples/readme_picture.py docs/overview.png

Needs the extra `plot`.
"""

import argparse
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import gipca_dask as gd


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path, help="the picture to write")
    parser.add_argument("--overwrite", action="store_true", help="replace it if it exists")
    arguments = parser.parse_args()
    if arguments.out.exists() and not arguments.overwrite:
        parser.error(f"{arguments.out} exists: pass --overwrite to replace it")

    simulation = gd.simulate(3, samples=100, features=60, missing=0.2)
    model = gd.fit(simulation.sources)
    proportions = simulation.complete("binomial") / 100  # of 100 trials

    with matplotlib.rc_context({"font.size": 9}):
        figure = Figure(figsize=(11, 4.8), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.1, h_pad=0.06)
        top, bottom = figure.subfigures(2, height_ratios=[1, 2.1], hspace=0.04)
        left, right = top.subfigures(1, 2, wspace=0.04)
        model.plot.presence(figure=left)
        model.plot.explained(figure=right)
        model.plot.imputed("binomial", held_out=proportions, figure=bottom)
        figure.savefig(arguments.out, dpi=100)
    Image.open(arguments.out).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(arguments.out)


if __name__ == "__main__":
    main()
