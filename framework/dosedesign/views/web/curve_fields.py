"""What the team expects: the fields of each outcome's curve, the candidates and the priors."""

from collections.abc import Iterator
from functools import partial

from dosedesign.contracts.registry import find_model, registry
from dosedesign.views.web import edits
from dosedesign.views.web.draft import BEST, SCENARIOS, Draft, Path, Table
from dosedesign.views.web.edits import FORMULA, SHAPES, shape_of
from dosedesign.views.web.fields import Field, Fields, Group, Reading

_CANDIDATES_SHOWN = 20
_PRIORS = {
    "uniform": "evenly between two values",
    "normal": "normal, by mean and sd",
    "lognormal": "lognormal, by mean and sd of the log",
}
_MEANS = {"binary": "rate", "poisson": "mean count", "negative-binomial": "mean count"}
_MEANS["time-to-event"] = "hazard"


def mean_word(outcome: Table) -> str:
    return _MEANS.get(outcome.get("family", ""), "mean")


def mean_reading(outcome: Table) -> Reading:
    return "rate" if outcome.get("family") == "binary" else "number"


class CurveFields:
    def __init__(self, draft: Draft, make: Fields) -> None:
        self._draft, self._make = draft, make

    def groups(self) -> Iterator[Group]:
        yield from map(self._outcome, self._draft.outcomes)
        yield from self._candidates()
        yield self._priors()

    def _outcome(self, name: str) -> Group:
        draft, make, path = self._draft, self._make, ("outcomes", name)
        outcome = draft.outcomes[name]
        word, reading, by_means = mean_word(outcome), mean_reading(outcome), BEST in outcome
        plain, folded = self._curve(path, outcome)
        if by_means:
            best = "Best" if name == edits.tested_outcome(draft) else "Most extreme"
            best = "Highest" if best != "Best" and reading == "rate" else best
            plain[:0] = [
                make.typed(
                    (*path, "placebo"), f"{word.capitalize()} on placebo", reading, required=True
                ),
                make.typed(
                    (*path, BEST), f"{best} {word} on the drug", reading, required=True
                )._replace(about=f"outcomes.{name}.max_effect"),
            ]
            make.shown.append((*path, "max_effect"))
            words, action = "State it by its parameters instead", edits.state_by_parameters
        else:
            folded += self._own_means(path, outcome, only_stated=True)
            words, action = f"State it by placebo and best {word} instead", edits.state_by_means
        links = registry().find("family", outcome.get("family", "normal")).plugin.links
        folded += [make.choice((*path, "link"), "Link", links)] * (len(links) > 1)
        folded.append(make.button(path, words, partial(action, draft, name)))
        link = outcome.get("link", links[0])
        note = "" if link == "identity" else f"They are on the {link} scale."
        parameters = Group("The model's parameters", folded, note, fold=not by_means)
        return Group(name, [*plain, parameters], self._remark(name, link))

    def _remark(self, name: str, link: str) -> str:
        changes = [each["outcomes"].get(name, {}) for each in self._draft.get(SCENARIOS, ())]
        if changes and all(map(shape_of, changes)):
            return "No candidate below has the shape in this box, so that shape does not count."
        if link != "identity" and self._draft.outcomes[name].get("model") == "linear":
            return f"The line is straight on the {link} scale, so it is drawn bent."
        return ""

    def _curve(self, path: Path, outcome: Table) -> tuple[list[Field], list[Field]]:
        """The fields in a clinician's terms, and those of the parameters."""
        draft, make, own = self._draft, self._make, self._draft.get(path)
        shapes = {"": "the shape above"} if own is not outcome else {}
        choose = partial(edits.choose_shape, draft, path)
        plain = [
            make.choice((*path, "model"), "Shape", shapes | self._shapes(), shape_of(own), choose)
        ]
        if "formula" in own:
            write = partial(edits.write_formula, draft, path)
            plain.append(make.named((*path, "formula"), "Formula", own["formula"], write))
        for index, passage in enumerate(own.get("through", ())):
            plain += self._passage((*path, "through", index), passage, shape_of(own))
        base, given = own if shape_of(own) else outcome, own.get("parameters", {})
        names = base["parameters"] if "formula" in base else find_model(base["model"]).parameters
        guessed = not {BEST, "placebo", "max_effect", "through"}.isdisjoint({*own, *outcome})
        parameters = [
            make.computed((*path, "parameters", name), name)
            if guessed
            and name not in given
            and (own is base or name not in base.get("parameters", ()))
            else make.typed((*path, "parameters", name), name, required=own is base)
            for name in names
        ]
        return plain, parameters

    def _passage(self, path: Path, passage: Table, shape: str) -> list[Field]:
        make = self._make
        if shape == "quadratic" and passage.get("fraction") == 1:
            make.shown.append((*path, "fraction"))
            return [make.typed((*path, "dose"), "Dose with the peak effect", required=True)]
        label = (
            "Dose with most of the effect" if shape == "emax" else "A dose with part of the effect"
        )
        return [
            make.typed((*path, "dose"), label, required=True),
            make.typed((*path, "fraction"), "Share of the effect there", "rate", required=True),
        ]

    def _own_means(self, path: Path, outcome: Table, *, only_stated: bool) -> list[Field]:
        labels = {
            "placebo": f"Its {mean_word(outcome)} on placebo",
            "max_effect": "Its largest effect",
        }
        return [
            self._make.typed((*path, key), label, mean_reading(outcome), required=only_stated)
            for key, label in labels.items()
            if key in self._draft.get(path) or not only_stated
        ]

    def _shapes(self) -> dict[str, str]:
        factors = set(self._draft.good.nominal.factors)
        names = [
            entry.name
            for entry in registry().entries("model")
            if bool(entry.plugin.factors) == bool(factors) and factors >= {*entry.plugin.factors}
        ]
        known = {name: words for name, words in SHAPES.items() if name in (*names, FORMULA)}
        return known | {name: name for name in names if name not in known}

    def _candidates(self) -> Iterator[Group]:
        draft, make, scenarios = self._draft, self._make, self._draft.get(SCENARIOS, ())
        for index, scenario in enumerate(scenarios[:_CANDIDATES_SHOWN]):
            path, plain, folded = (*SCENARIOS, index), list[Field](), list[Field]()
            for name in (each for each in scenario["outcomes"] if each in draft.outcomes):
                own, parameters = self._curve((*path, "outcomes", name), draft.outcomes[name])
                means = self._own_means(
                    (*path, "outcomes", name), draft.outcomes[name], only_stated=False
                )
                own[0] = own[0]._replace(label=f"Shape of {name}")
                stated = any(each.value for each in means)
                plain = plain + own + means * stated
                folded = folded + parameters + means * (not stated)
            folded += [
                make.typed((*path, "name"), "Name", "words"),
                make.typed((*path, "weight"), "Weight", hint="1"),
            ]
            remove = make.button(
                path, f"Remove candidate {index + 1}", partial(edits.remove_candidate, draft, index)
            )
            by_parameters = (
                any(f.kind == "text" and ".parameters." in f.key and f.value for f in folded)
                and len(plain) == 1
            )
            more = Group("Its parameters, name and weight", folded, fold=by_parameters)
            note = "" if scenario["outcomes"] else "The curve as stated above."
            yield Group(f"Candidate {index + 1}", [*plain, more, remove], note)
        note = "Not sure of the shape? List others that may be true. The plan then holds for each."
        if scenarios:
            note = "Each candidate has the placebo and best values above, unless it states its own."
            note *= BEST in draft.outcomes[edits.tested_outcome(draft)]
        yield Group(
            "",
            [make.button(SCENARIOS, "Add a candidate shape", partial(edits.add_candidate, draft))],
            note,
        )

    def _priors(self) -> Group:
        draft, make, start = self._draft, self._make, ("uncertainty", "priors")
        parts: list[Field | Group] = []
        for label, prior in draft.get(start, {}).items():
            path, kind = (*start, label), next(iter(prior))
            own = [
                make.choice(
                    (*path, "law"), "Distribution", _PRIORS, kind, partial(self._choose_law, path)
                ),
                make.typed((*path, kind), "Its two numbers", "list", required=True),
                make.button(path, f"Remove the prior on {label}", partial(draft.put, path, None)),
            ]
            parts.append(Group(f"Prior on {label}", own))
        free = [
            f"{name}.{key}"
            for name, curve in draft.good.nominal.curves.items()
            for key in curve.estimated
            if key not in curve.linear and key in draft.get(("outcomes", name, "parameters"), ())
        ]
        choices = {"": "choose a parameter"} | {n: n for n in free if n not in draft.get(start, {})}
        parts.append(
            make.choice(
                (*start, ""),
                "Add a prior on",
                choices,
                "",
                partial(edits.add_prior, draft),
            )
        )
        ways = {"average": "the average over them", "maximin": "the worst of them"}
        parts.append(
            make.choice(("uncertainty", "combine"), "With candidates or priors, allocate for", ways)
        )
        note = "A prior needs a curve that is stated by its parameters." * (not free)
        return Group("Priors, and the worst case", parts, note, fold=bool(draft.get(start)))

    def _choose_law(self, path: Path, kind: str) -> None:
        [(old, numbers)] = self._draft.get(path).items()
        self._draft.swap(path, (old,), old, kind, {kind: numbers})
