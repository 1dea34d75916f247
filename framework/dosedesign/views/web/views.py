"""The page's HTML. Tags escape all text, and figures go in as images, so none of it can run."""

import base64
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from htmltools import HTML, HTMLDependency, Tag, TagAttrs, TagChild, tags
from shiny import ui

from dosedesign.base.table import Table, efficiency, number, printable
from dosedesign.design.running import label
from dosedesign.design.solving import choose_solvers
from dosedesign.trial.problem_file import example_names
from dosedesign.views.web.answers import SECONDS_EACH, Judged, Plan
from dosedesign.views.web.form import Field, Form, Group

_ASSETS = HTMLDependency(
    "dosedesign",
    "1",
    source={"subdir": str(Path(__file__).parent / "static")},
    script={"src": "page.js"},
    stylesheet={"href": "page.css"},
)


def page() -> Tag:
    solvers = [label(solver) for solver in choose_solvers(None)]
    start = tags.section(
        ui.input_select("example", "Start from an example", ["", *example_names()]),
        ui.input_file("upload", "or from a problem file", accept=[".toml"]),
        ui.output_ui("upload_mistake"),
    )
    downloads = tags.div(
        "Download",
        ui.download_button("problem_file", "Problem file"),
        ui.download_button("design_file", "Design"),
        ui.download_button("report_file", "Report"),
        class_="downloads",
    )
    team = tags.section(
        tags.h2("The team's own allocation"),
        tags.div(
            _team_input("doses", "doses", "0, 25, 50, 150"),
            _team_input("patients", "patients on each", "50, 50, 50, 50"),
            _team_input("control", "on the control", ""),
            class_="fields",
        ),
        ui.output_ui("team"),
    )
    best = tags.section(
        tags.h2("The best allocation"), ui.output_ui("best"), ui.output_ui("tested")
    )
    design = tags.div(tags.div(best, team, class_="pair"), ui.output_ui("figure"), id="results")
    comparing = tags.div(
        ui.input_checkbox_group("solvers", None, solvers, selected=solvers, inline=True),
        ui.input_action_button("compare", f"Run them, for up to {SECONDS_EACH:g} s each"),
        ui.output_ui("comparison"),
    )
    tabs = ui.navset_underline(ui.nav_panel("Design", design), ui.nav_panel("Solvers", comparing))
    return ui.page_fluid(
        _ASSETS,
        ui.busy_indicators.use(spinners=False, pulse=False, fade=False),
        ui.head_content(tags.link(rel="icon", href="data:,")),
        tags.header(tags.h1("dosedesign"), downloads),
        tags.div(
            tags.aside(start, ui.output_ui("form")),
            tags.main(
                tags.div(
                    tags.span(id="status", role="status"),
                    ui.input_action_button("stop", "Stop"),
                    ui.input_action_button("again", "Run again"),
                    id="statusbar",
                ),
                tabs,
            ),
            class_="columns",
        ),
        title="dosedesign",
        lang="en",
    )


def form_view(form: Form, version: int) -> Tag:
    sections = [
        tags.section(tags.h2(title), *map(_group, groups))
        for title, groups in form.sections.items()
    ]
    return tags.div(*sections, data_version=version)


def best_view(plan: Plan) -> list[TagChild]:
    result = plan.best.result
    assert result.certificate is not None
    verdict, facts = "Certified optimal in shares.", result.summary_table().rows
    if result.status != "optimal":
        verdict = f"Efficiency at least {efficiency(result.certificate.efficiency_bound)}."
    if result.patients:
        verdict += (
            f" Whole patients keep {_percent(result.patients.efficiency)} of the best precision."
        )
    return [
        tags.p(verdict, class_="verdict"),
        *tables(result.allocation_tables()),
        *(_aside(f"{key}: {text}") for key, text in facts if key == "certified shares"),
        *_performance(plan.best),
        *map(_aside, plan.warnings),
    ]


def team_view(team: Judged, enrolled: bool) -> list[TagChild]:
    patients = team.result.patients
    assert patients is not None
    verdict = f"Efficiency {_percent(patients.efficiency)}."
    if team.broken:
        verdict = (
            f"It breaks a rule: {team.broken}. Against the best design without rules: {verdict}"
        )
    elif not enrolled:
        enough = patients.total * patients.efficiency
        verdict += (
            f" It costs {patients.total - enough:.0f} of its {patients.total} patients: the best "
            f"shares are as precise with {enough:.0f}."
        )
    return [tags.p(printable(verdict), class_="verdict"), *_performance(team)]


def tested_view(outcomes: Sequence[str], chosen: str) -> Tag:
    field = Field("team.tested", "test the outcome", "choice", chosen, str, outcomes)
    return tags.div(_field(field), class_="fields")


def tables(shown: Iterable[Table]) -> list[TagChild]:
    return [tags.div(HTML(each.html()), class_="scrolling") for each in shown if each.rows]


def image(svg: bytes, description: str) -> Tag:
    return tags.img(
        src=f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}", alt=description
    )


def mistake_view(message: str) -> Tag:
    return tags.p(printable(message), class_="mistake", role="alert")


def _performance(judged: Judged) -> list[TagChild]:
    rows = [
        (
            each.name,
            number(each.value, 4)
            + (f" ± {each.standard_error:.3g}" if each.standard_error else ""),
        )
        for each in judged.result.targets
    ]
    targets = Table("Target, with its standard error", (), rows)
    return [*tables([targets, *judged.tables]), *map(_aside, judged.notes)]


def _percent(part: float) -> str:
    """Rounded down, but for rounding error, so that it claims no more than the number."""
    return f"{math.floor(1000 * part + 1e-6) / 10:g}%"


def _aside(text: str) -> Tag:
    return tags.p(printable(text[:1].upper() + text[1:]), class_="aside")


def _group(group: Group) -> Tag:
    fields = tags.div(*map(_field, group.fields), class_="fields")
    if group.note:
        fields = tags.div(fields, _aside(group.note))
    return tags.fieldset(tags.legend(printable(group.title)), fields) if group.title else fields


def _field(field: Field) -> Tag:
    key: TagAttrs = {"data-key": field.key}
    if field.kind == "button":
        return tags.button(
            field.label, key, type="button", class_="btn btn-sm btn-outline-secondary"
        )
    if field.kind == "choice":
        control = tags.select(*_options(field.choices, field.value), key, class_="form-select")
    elif field.kind == "switch":
        control = tags.input(key, type="checkbox", checked=bool(field.value) or None)
    else:
        # A field that reshapes the form waits for Enter, or it would vanish under the cursor.
        live = None if field.reshapes else ""
        control = tags.input(
            key, value=field.value, class_="form-control", data_live=live, spellcheck="false"
        )
    return tags.label(
        tags.span(printable(field.label)), control, class_=field.kind.replace(" ", "-")
    )


def _options(choices: Sequence[str], chosen: str) -> list[Tag]:
    return [tags.option(each, value=each, selected=each == chosen or None) for each in choices]


def _team_input(key: str, text: str, example: str) -> Tag:
    control = tags.input(
        data_key=f"team.{key}",
        data_live="",
        placeholder=example and f"such as {example}",
        class_="form-control",
    )
    return tags.label(tags.span(text), control, class_="long-text" if example else "text")
