"""Figures in one style, without pyplot's global state."""

from typing import Any

from matplotlib.figure import Figure

# Told apart with any kind of colour vision.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")


def new_figure(
    rows: int, columns: int, row_height_in: float = 3.4, **layout: Any
) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(10, row_height_in * rows), dpi=110, layout="constrained")
    all_axes = list(figure.subplots(rows, columns, squeeze=False, **layout).flat)
    for axes in all_axes:
        axes.set_prop_cycle(color=COLOURS, linewidth=[1.1] * len(COLOURS))
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, all_axes
