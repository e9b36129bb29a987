"""The figure of the simulation study, from the models that `study` leaves."""

from typing import Any

import matplotlib.pyplot as plt

import xvae_xr
from benchmarks.common import FITS, ROOT, SQUARE_LAGS, run


def study() -> dict[str, Any]:
    """χ(u) for Models I to V, under the default and under the paper's preset."""
    figure, axes = plt.subplots(2, 5, figsize=(15, 6), sharey=True, layout="constrained")
    for row, setting in zip(axes, ("default", "paper"), strict=True):
        for ax, name in zip(row, ("I", "II", "III", "IV", "V"), strict=True):
            model = xvae_xr.open_model(FITS / f"study_{name}_{setting}.nc")
            model.plot.chi(
                model.validate(distance=SQUARE_LAGS, u=(0.5, 0.6, 0.7, 0.8, 0.9, 0.95), n=10), ax=ax
            )
            ax.set_title(f"Model {name}, {'default' if setting == 'default' else 'preset'}")
            ax.set_title("", loc="right")  # the caption gives the level of the bands
            ax.label_outer()
            ax.get_legend().set_visible(False)
    legend = axes[0, 0].get_legend()
    names = [text.get_text() for text in legend.get_texts()]
    figure.legend(legend.legend_handles, names, loc="outside upper center", ncols=3, frameon=False)
    plt.savefig(ROOT / "docs" / "figures" / "study.png", dpi=80, bbox_inches="tight")
    return {"study.png": "written"}


if __name__ == "__main__":
    run("figures", [study])
