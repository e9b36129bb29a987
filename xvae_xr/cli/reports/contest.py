"""How the model did beside simpler methods on years that it had not seen, in plain words."""

import numpy as np
import xarray as xr

from xvae_xr.cli.reports.page import Row, Table

_RIVALS = {
    "GEV": "An extreme-value curve (GEV)",
    "Gaussian copula": "Such curves with simple links (Gaussian copula)",
    "damped persistence": "The last anomaly, fading (damped persistence)",
}
_TARGETS = {
    "sites": "One place",
    "regions": "An area's average",
    "pairs": "Two places together",
    "next step": "What comes next",
}


def contest_table(hindcast: xr.Dataset) -> Table:
    """Say whether the model was better, worse or level, for each rival and kind of score."""
    targets = hindcast.target.values
    rows = [
        Row(words, [_outcome(hindcast.sel(source=rival, target=x)) for x in targets])
        for rival, words in _RIVALS.items()
    ]
    return Table(
        "Is the model better than simpler methods?",
        ["The model, compared with", *map(_TARGETS.__getitem__, targets)],
        rows,
        "Each method was fitted to the early years and judged on later ones. The figures say how "
        "much less or more error the model made, give or take one standard error. A tie means that "
        "these years cannot tell the two apart, with 95% confidence. A dash marks a question that "
        "a method does not answer. These are errors in all weather, and say little of the rarest.",
    )


def _outcome(result: xr.Dataset) -> str:
    """Judge one gap, and give it as a share of the rival's score."""
    if not result.score > 0:
        return "–"
    if np.isnan(result.gap_95):
        return "Too few years to tell"
    word = "A tie" if abs(result.gap) <= result.gap_95 else "Better" if result.gap > 0 else "Worse"
    gap, error = (float(x / result.score) for x in (result.gap, result.gap_se))
    return f"{word}: {abs(gap):.1%} {'less' if gap > 0 else 'more'} error (± {error:.1%})"
