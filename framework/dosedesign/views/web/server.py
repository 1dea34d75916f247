"""What happens on the page: each edit changes the draft, and the latest draft is solved."""

from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import Any, cast

from shiny import App, Inputs, Session, reactive, render, req, ui

from dosedesign.base import size_limits
from dosedesign.base.errors import DoseDesignError, inside
from dosedesign.base.files.text import decode, read_bytes
from dosedesign.base.table import printable
from dosedesign.contracts.shipping import Shipment
from dosedesign.trial.problem.problem import Problem, plugins_of
from dosedesign.trial.problem_file import example, parse_problem
from dosedesign.views.web import answers, views
from dosedesign.views.web.answers import Judged, Mistake, Plan, Team
from dosedesign.views.web.draft import Draft
from dosedesign.views.web.form import Form
from dosedesign.views.web.guard import Guard
from dosedesign.views.web.lane import STOPPED, Lane

_FIRST_EXAMPLE, _PATIENTS = "oncology", 200
_PATIENCE = 0.7
"""Seconds after which work is shown, and is stopped if its answer is no longer wanted."""
_LONGEST_FIELD = 100_000


def application(problem: Problem | None, port: int) -> Guard:
    def serve(input: Inputs, output: object, session: Session) -> None:
        visit = Visit(input, session, problem or _example(_FIRST_EXAMPLE))
        visit.follow_edits()
        visit.keep_solving()
        visit.show_results()
        visit.offer_slow_work()

    inner = App(views.page(), serve)
    assert isinstance(inner.ui, dict)
    return Guard(inner, port, inner.ui["html"])


def _example(name: str) -> Problem:
    problem = parse_problem(example(name))
    return problem.with_patients(problem.allocation.patients or _PATIENTS)


class Visit:
    """One open page."""

    def __init__(self, input: Inputs, session: Session, problem: Problem) -> None:
        self.input, self.session, self.draft = input, session, Draft(problem)
        self.form = reactive.value((0, Form(self.draft)))
        self._oldest_form = 0
        """In earlier ones a key may mean another field, as when a candidate has been removed."""
        self.wanted = reactive.value((self.draft.text, Team()))
        self.plan = reactive.value[Plan | None](None)
        self.mistake = reactive.value[Mistake | None](None)
        self._derived = reactive.calc(lambda: answers.derived(self._shown().problem))
        self.slow_jobs = reactive.value(0)
        plugins = Shipment.of(plugins_of(problem))
        self.quick, self.slow = Lane(plugins), Lane(plugins)
        session.on_ended(self.quick.close)
        session.on_ended(self.slow.close)

    def follow_edits(self) -> None:
        input, refused = self.input, reactive.value("")

        @reactive.effect
        @reactive.event(input.edit)
        def edit() -> None:
            (version, form), (text, team) = self.form(), self.wanted()
            key, value = input.edit()["key"], str(input.edit()["value"])[:_LONGEST_FIELD]
            if key in (f"team.{name}" for name in Team._fields):
                self.wanted.set((text, team._replace(**{key.removeprefix("team."): value})))
            seen = input.edit()["version"] or 0
            field = form.fields.get(key) if seen >= self._oldest_form else None
            if field and (not field.choices or value in field.choices):
                field.change(bool(value) if field.kind == "switch" else value)
                if field.kind == "button":
                    self._oldest_form = version + 1
                # A form that was drawn before this edit came in does not show it.
                reshaped = field.reshapes and (
                    field.kind != "long text"
                    or Form(self.draft).fields.keys() != form.fields.keys()
                )
                self._changed(reshaped=reshaped or seen < version)

        @reactive.effect
        @reactive.event(input.example)
        def start_from_example() -> None:
            self._begin(_example(req(input.example())))
            refused.set("")

        @reactive.effect
        @reactive.event(input.upload)
        def start_from_file() -> None:
            name, path = input.upload()[0]["name"], input.upload()[0]["datapath"]
            try:
                with inside(name):
                    text = decode(read_bytes(path, size_limits.PROBLEM_BYTES), name)
                self._begin(parse_problem(text, name))
            except DoseDesignError as error:
                refused.set(str(error))
            else:
                refused.set("")
                ui.update_select("example", selected="")

        @render.ui
        def upload_mistake() -> Any:
            return views.mistake_view(refused()) if refused() else None

        @render.ui
        def form() -> Any:
            version, fields = self.form()
            return views.form_view(fields, version)

    def _begin(self, problem: Problem) -> None:
        self.draft, self._oldest_form = Draft(problem), self.form()[0] + 1
        self._changed(reshaped=True)

    def _changed(self, *, reshaped: bool) -> None:
        if reshaped:
            self.form.set((self.form()[0] + 1, Form(self.draft)))
        self.wanted.set((self.draft.text, self.wanted()[1]))

    def keep_solving(self) -> None:
        asked: list[tuple[str, Team] | None] = [None]

        @reactive.extended_task
        async def solving(request: tuple[str, Team]) -> tuple[object, Plan | Mistake]:
            return request, await self.quick.run(partial(answers.plan, *request))

        @reactive.effect
        def start() -> None:
            if self.wanted() == asked[0]:
                return
            if solving.status() != "running":
                asked[0] = self.wanted()
                solving.invoke(self.wanted())
            elif self.quick.seconds > (2 if self.quick.warm else 12) * _PATIENCE:
                self.quick.stop()
            else:
                reactive.invalidate_later(_PATIENCE / 2)

        @reactive.effect(priority=1)
        def take() -> None:
            request, answer = solving.result()
            with reactive.isolate():
                latest = request == self.wanted()
            if isinstance(answer, Plan):
                self.plan.set(answer)
            if isinstance(answer, Plan) and latest:
                self.draft.accept(answer.problem)
            self.mistake.set(answer if latest and isinstance(answer, Mistake) else None)

        @reactive.effect
        async def tell() -> None:
            busy = [self.quick] if solving.status() == "running" else []
            busy += [self.slow] if self.slow_jobs() else []
            if busy:
                reactive.invalidate_later(_PATIENCE / 2)
            await self.session.send_custom_message("state", self._state(busy))

        @reactive.effect
        @reactive.event(self.input.stop)
        def stop() -> None:
            self.quick.stop()
            self.slow.stop()

        @reactive.effect
        @reactive.event(self.input.again)
        def again() -> None:
            self.mistake.set(None)
            solving.invoke(self.wanted())

    def _state(self, busy: list[Lane]) -> Any:
        """The status line, and the mistakes by the fields that they belong beside."""
        plan, mistake, (version, form) = self.plan(), self.mistake(), self.form()
        lane = next((each for each in busy if each.seconds > _PATIENCE), None)
        stale = plan is not None and plan.request != self.wanted() and bool(mistake or lane)
        status, beside = [], {}
        if lane is not None:
            status.append(f"Working for {lane.seconds:.0f} s: {lane.activity or 'solving'}.")
        if mistake is not None:
            status.append(mistake.message)
            if key := form.field_for(*mistake):
                beside[key] = mistake.message
        if stale:
            status.append("The results shown are stale: they are for the last values that worked.")
        if plan is not None and isinstance(plan.team, Mistake):
            key = plan.team.key if plan.team.key in Team._fields else "patients"
            beside[f"team.{key}"] = plan.team.message
        return {
            "status": printable("\n".join(status)),
            "working": lane is not None,
            "stopped": mistake is STOPPED and lane is None,
            "stale": stale,
            "derived": {} if plan is None or mistake else self._derived(),
            "version": version,
            "mistakes": {key: printable(text) for key, text in beside.items()},
        }

    def _shown(self) -> Plan:
        """Until there is one, whatever needs it waits."""
        return cast(Plan, req(self.plan()))

    def show_results(self) -> None:
        @render.ui
        def best() -> Any:
            return views.best_view(self._shown())

        @render.ui
        def tested() -> Any:
            self.form()
            with reactive.isolate():
                outcomes, chosen = list(self.draft.table["outcomes"]), self.wanted()[1].tested
            return views.tested_view(outcomes, chosen) if len(outcomes) > 1 else None

        @render.ui
        def figure() -> Any:
            return views.image(self._shown().figure, "Curves, allocation and sensitivity")

        @render.ui
        def team() -> Any:
            plan = self._shown()
            enrolled = bool(plan.problem.allocation.enrolled)
            return views.team_view(plan.team, enrolled) if isinstance(plan.team, Judged) else None

        @render.download_button(filename="trial.toml")
        def problem_file() -> Iterator[str]:
            yield self._shown().text

        @render.download_button(filename="design.csv")
        def design_file() -> Iterator[bytes]:
            yield answers.design_table(self._shown().best.result)

    def offer_slow_work(self) -> None:
        async def counted(job: Any) -> Any:
            await self._count_slow_jobs(1)
            try:
                return await self.slow.run(job)
            finally:
                await self._count_slow_jobs(-1)

        @reactive.extended_task
        async def comparing(text: str, solvers: list[str]) -> Any:
            if not solvers:
                return text, Mistake("", "Tick at least one solver.")
            return text, await counted(partial(answers.comparison, text, solvers))

        @reactive.effect
        @reactive.event(self.input.compare)
        def compare() -> None:
            comparing.invoke(self._shown().text, list(self.input.solvers()))

        @render.ui
        def comparison() -> Any:
            text, answer = comparing.result()
            if isinstance(answer, Mistake):
                return views.mistake_view(answer.message)
            stale = text != self._shown().text
            return [
                views.mistake_view("This is stale: the problem has changed.") if stale else None,
                *views.tables(answer[0]),
                answer[1]
                and views.image(answer[1], "The solvers' designs, and their gaps in time"),
            ]

        @render.download_button(filename="report.html")
        async def report_file() -> AsyncIterator[str]:
            plan = self._shown()
            page = await counted(partial(answers.report, plan.text, plan.best.result))
            if isinstance(page, Mistake):
                raise DoseDesignError(page.message)
            yield page

    async def _count_slow_jobs(self, change: int) -> None:
        async with reactive.lock():
            with reactive.isolate():
                self.slow_jobs.set(self.slow_jobs() + change)
            await reactive.flush()
