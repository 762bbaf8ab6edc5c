"""A reduction's report as HTML, with its figures inside it."""

import base64
import io
from html import escape
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fastrom._online.report import Report

STYLE = "font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 1em auto; padding: 0 1em"

ROW_TITLE = "text-align: left; vertical-align: top; padding-right: 1em; white-space: nowrap"
META = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'


def render(report: Report, whole: bool) -> str:
    details, title = report.details, escape(f"Reduced model of {report.details['name']}")
    rows = "".join(
        f'<tr><th style="{ROW_TITLE}">{name}</th>'
        f'<td style="text-align: left">{escape(text)}</td></tr>'
        for name, text in report.summary().items()
    )
    figures = {
        "Error against time, and the break-even point": _costs(report),
        "Error over the parameters": _parameters(details),
    }
    if details["pictures"]:
        figures["The last state at the worst test point, and the sample"] = _states(
            details["pictures"]
        )
    sections = "".join(
        f'<h2>{heading}</h2><img style="max-width: 100%" alt="{heading}" src="{_inline(figure)}">'
        for heading, figure in figures.items()
    )
    body = f'<div style="{STYLE}"><h1>{title}</h1><table>{rows}</table>{sections}</div>'
    head = f"<head>{META}<title>{title}</title></head>"
    return f'<!doctype html>\n<html lang="en">{head}<body>{body}</body></html>\n' if whole else body


def _inline(figure: Figure) -> str:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _costs(report: Report) -> Figure:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    errors, totals = figure.subplots(1, 2)
    for family in dict.fromkeys(str(c[0]) for c in report.details["candidates"]):
        points = np.array(
            [c[1:] for c in report.details["candidates"] if c[0] == family and c[1] < 10]
        ).reshape(-1, 2)
        errors.loglog(
            points[:, 1],
            points[:, 0],
            ".",
            alpha=0.6,
            label=f"{family}, in validation".replace("$", ""),
        )
    if rival := report.details["rival"]:
        errors.loglog(rival[1], rival[0], "s", color="C2", label="interpolation")
    errors.loglog(
        report.online_seconds,
        report.error,
        "*",
        color="C3",
        markersize=14,
        label="chosen, in the test",
    )
    errors.axhline(
        min(map(report.tolerance_of, report.errors)), color="0.4", linestyle=":", label="tolerance"
    )
    errors.axvline(report.full_seconds, color="0.4", linestyle="--", label="full solve")
    errors.set(xlabel="seconds per solve", ylabel="error")
    errors.legend(fontsize="small")
    counts = np.geomspace(1, 100 * min(report.break_even, 1e5) + 10)
    totals.loglog(counts, counts * report.full_seconds, label="full model")
    totals.loglog(
        counts,
        report.offline_seconds + counts * report.online_seconds,
        label="reduced, with the offline cost",
    )
    totals.set(xlabel="solves", ylabel="seconds in all")
    totals.legend(fontsize="small")
    return figure


def _parameters(details: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    sets = {name: np.array(details[name], dtype=float) for name in ("validation", "test")}
    count = sets["test"].shape[1] - 1
    names = details.get("parameters") or [f"mu[{i}]" for i in range(count)]
    for i, axes in enumerate(
        figure.subplots(1, min(max(count, 1), 5), sharey=True, squeeze=False)[0]
    ):
        for (name, table), marker in zip(sets.items(), "o^", strict=True):
            axes.semilogy(
                table[:, i] if count else np.arange(len(table)), table[:, -1], marker, label=name
            )
        if count:
            trained = [mu[i] for mu in details["training"]]
            axes.plot(
                trained,
                [0.02] * len(trained),
                "k|",
                transform=axes.get_xaxis_transform(),
                label="trained at",
            )
        axes.set(
            xlabel=names[i].replace("$", r"\$") if count else "signal", ylabel="" if i else "error"
        )
    axes.legend(fontsize="small")
    return figure


def _states(pictures: list[dict[str, Any]]) -> Figure:
    figure = Figure(figsize=(10, 2.5 * len(pictures)), layout="constrained")
    for row, picture in zip(
        figure.subplots(len(pictures), 3, squeeze=False), pictures, strict=True
    ):
        full, reduced, stride = (
            np.array(picture["full"]),
            np.array(picture["reduced"]),
            picture["stride"],
        )
        places = picture.get("places")
        marks = np.array(picture["sample"]).reshape(-1, 2 if places else full.ndim)
        panels = {
            f"{picture['name']}, full": full,
            "reduced": reduced,
            "difference, and sampled cells": reduced - full,
        }
        for axes, (title, values) in zip(row, panels.items(), strict=True):
            axes.set_title(title, parse_math=False, fontsize="medium")
            if full.ndim == 1 and not places:
                axes.plot(stride * np.arange(full.size), values)
                continue
            limit = np.abs(values).max() or 1.0
            colours: dict[str, Any] = (
                {"cmap": "coolwarm", "vmin": -limit, "vmax": limit}
                if axes is row[2]
                else {"vmin": full.min(), "vmax": full.max()}
            )
            if places:
                drawn = axes.scatter(
                    *np.transpose(places), 2e4 / (len(places) + 200), values, **colours
                )
            else:
                extent = (0, stride * full.shape[1], 0, stride * full.shape[0])
                drawn = axes.imshow(values, origin="lower", extent=extent, **colours)
            figure.colorbar(drawn, shrink=0.8)
        if not places:
            marks = np.c_[marks[:, -1] + 0.5, (marks[:, 0] + 0.5) * (full.ndim - 1)]
        row[2].plot(*marks.T, "k.", markersize=3)
    return figure
