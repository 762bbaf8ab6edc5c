"""A reduction's report as HTML, with its figures inside it. They are drawn from its `details`."""

import base64
import io
from html import escape
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fastrom._online.report import Report

STYLE = "font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 1em auto; padding: 0 1em"
ROW_TITLE = "text-align: left; vertical-align: top; padding-right: 1em; white-space: nowrap"
META = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'

# A candidate with a larger error has diverged, and would stretch the axis.
LARGEST_DRAWN_ERROR = 10
MOST_DRAWN_PARAMETERS = 5


def render(report: Report, whole: bool) -> str:
    """The report as a `whole` page, or else as one element, for a notebook."""
    details = report.details
    title = escape(f"Reduced model of {details['name']}")
    rows = "".join(
        f'<tr><th style="{ROW_TITLE}">{name}</th>'
        f'<td style="text-align: left">{escape(text)}</td></tr>'
        for name, text in report.summary().items()
    )
    sections = [
        _section("Error against time, and the break-even point", _cost_figure(report)),
        _section("Error over the parameters", _parameter_figure(details)),
    ]
    if details["pictures"]:
        figure = _state_figure(details["pictures"])
        sections.append(_section("The last state at the worst test point, and the sample", figure))
    body = f'<div style="{STYLE}"><h1>{title}</h1><table>{rows}</table>{"".join(sections)}</div>'
    if not whole:
        return body
    head = f"<head>{META}<title>{title}</title></head>"
    return f'<!doctype html>\n<html lang="en">{head}<body>{body}</body></html>\n'


def _section(heading: str, figure: Figure) -> str:
    """A heading, and a figure as an inline image."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    return f'<h2>{heading}</h2><img style="max-width: 100%" alt="{heading}" src="{source}">'


def _cost_figure(report: Report) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw_candidates(left, report)
    _draw_break_even(right, report)
    return figure


def _draw_candidates(axes: Axes, report: Report) -> None:
    """Draw the error of each model that was tried against the time of its solve."""
    families: dict[str, list[tuple[float, float]]] = {}
    for family, error, seconds in report.details["candidates"]:
        points = families.setdefault(str(family), [])
        if error < LARGEST_DRAWN_ERROR:
            points.append((seconds, error))
    for family, points in families.items():
        label = f"{family}, in validation".replace("$", "")  # A dollar would start a formula.
        axes.loglog(*np.reshape(points, (-1, 2)).T, ".", alpha=0.6, label=label)
    if report.details["rival"]:
        error, seconds = report.details["rival"]
        axes.loglog(seconds, error, "s", color="C2", label="interpolation")
    axes.loglog(
        report.online_seconds,
        report.error,
        "*",
        color="C3",
        markersize=14,
        label="chosen, in the test",
    )
    tolerance = min(report.tolerance_of(field) for field in report.errors)
    axes.axhline(tolerance, color="0.4", linestyle=":", label="tolerance")
    axes.axvline(report.full_seconds, color="0.4", linestyle="--", label="full solve")
    axes.set(xlabel="seconds per solve", ylabel="error")
    axes.legend(fontsize="small")


def _draw_break_even(axes: Axes, report: Report) -> None:
    """Draw the total time of the full and the reduced model against the number of solves."""
    n_solves = np.geomspace(1, 100 * min(report.break_even, 1e5) + 10)
    reduced_seconds = report.offline_seconds + n_solves * report.online_seconds
    axes.loglog(n_solves, n_solves * report.full_seconds, label="full model")
    axes.loglog(n_solves, reduced_seconds, label="reduced, with the offline cost")
    axes.set(xlabel="solves", ylabel="seconds in all")
    axes.legend(fontsize="small")


def _parameter_figure(details: dict[str, Any]) -> Figure:
    """The runs' errors against each parameter, or against the signal's number if there is none."""
    # Each table is (run, parameter + 1), with the error last.
    tables = {role: np.array(details[role], dtype=float) for role in ("validation", "test")}
    n_parameters = tables["test"].shape[1] - 1
    names = details.get("parameters") or [f"mu[{i}]" for i in range(n_parameters)]
    n_panels = min(max(n_parameters, 1), MOST_DRAWN_PARAMETERS)

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    panels = figure.subplots(1, n_panels, sharey=True, squeeze=False)[0]
    for i, axes in enumerate(panels):
        for (role, table), marker in zip(tables.items(), "o^", strict=True):
            x = table[:, i] if n_parameters else np.arange(len(table))
            axes.semilogy(x, table[:, -1], marker, label=role)
        if n_parameters:
            trained = [mu[i] for mu in details["training"]]
            heights = [0.02] * len(trained)  # just above the axis
            axes.plot(
                trained, heights, "k|", transform=axes.get_xaxis_transform(), label="trained at"
            )
            axes.set(xlabel=names[i].replace("$", r"\$"))
        else:
            axes.set(xlabel="signal")
    panels[0].set(ylabel="error")
    panels[-1].legend(fontsize="small")
    return figure


def _state_figure(pictures: list[dict[str, Any]]) -> Figure:
    """A row for each field: the full state, the reduced one, and their difference.

    A picture holds one value in `stride` of a line, of an image, or of a mesh with its `places`.
    """
    figure = Figure(figsize=(10, 2.5 * len(pictures)), layout="constrained")
    rows = figure.subplots(len(pictures), 3, squeeze=False)
    for (left, middle, right), picture in zip(rows, pictures, strict=True):
        full = np.array(picture["full"])
        reduced = np.array(picture["reduced"])
        difference = reduced - full
        limit = np.abs(difference).max() or 1.0
        state_colours = {"vmin": full.min(), "vmax": full.max()}
        difference_colours = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit}
        _draw_field(left, f"{picture['name']}, full", full, picture, state_colours)
        _draw_field(middle, "reduced", reduced, picture, state_colours)
        _draw_field(right, "difference, and sampled cells", difference, picture, difference_colours)
        right.plot(*_sample_marks(picture, full.ndim).T, "k.", markersize=3)
    return figure


def _draw_field(
    axes: Axes, title: str, values: np.ndarray, picture: dict[str, Any], colours: dict[str, Any]
) -> None:
    """Draw values in a picture's form: as points, as a line or as an image."""
    axes.set_title(title, parse_math=False, fontsize="medium")
    stride = picture["stride"]
    places = picture.get("places")
    if places:
        x, y = np.transpose(places)
        marker_area = 2e4 / (len(places) + 200)
        points = axes.scatter(x, y, s=marker_area, c=values, **colours)
        axes.figure.colorbar(points, shrink=0.8)
    elif values.ndim == 1:
        axes.plot(stride * np.arange(values.size), values)
    else:
        extent = (0, stride * values.shape[1], 0, stride * values.shape[0])
        image = axes.imshow(values, origin="lower", extent=extent, **colours)
        axes.figure.colorbar(image, shrink=0.8)


def _sample_marks(picture: dict[str, Any], n_axes: int) -> np.ndarray:
    """Where to mark the sampled cells, (cell, 2). On a line, the marks are at a height of 0."""
    sample = np.array(picture["sample"])
    if picture.get("places"):
        return sample.reshape(-1, 2)
    centres = sample.reshape(-1, n_axes) + 0.5
    if n_axes == 1:
        return np.c_[centres, np.zeros(len(centres))]
    return centres[:, ::-1]  # An image's indices are (y, x).
